# Two volumes. With volumes, policies may be left out.
cluster:
  namenodes: [nn1.example.com:8020]
  user: hdfs

volumes:
  - name: home
    path: /volumes/home                  # in HDFS
    cache_dir: /var/cache/hdfsraid/home  # on a local disk: it has the only copy of what is neither synced nor flushed
    cache_size: 20GiB
    idle: 5m                             # the longest that a change waits for a flush
    storage: rs                          # any stripe code, or lt

  - name: backups
    path: /volumes/backups
    storage: lt
