# Every section. Values outside cluster and policies are the defaults.
cluster:
  namenodes: [nn1.example.com:8020, nn2.example.com:8020]
  hadoop_conf_dir: /etc/hadoop/conf
  user: hdfs                  # the HDFS superuser
  timeout: 20s                # how long to wait for a node that does not answer
  max_calls_per_second: 2000  # to the NameNode

parity_root: /raid            # in HDFS
listen: 127.0.0.1:50091
state_dir: /var/lib/hdfsraid  # on the local disk
memory: 4GiB                  # for each process

webhdfs:
  enabled: true               # serve files on listen, decoding around losses

#stand_in:                    # off unless set
#  listen: 0.0.0.0:9876       # serve the blocks of DataNodes that are away

executor: local               # or auto, to send bulk work to YARN

yarn:
  queue: default
  memory: 2GiB
  jobs: 4
  tasks: 100                  # maps at once in each job
  task_bytes: 8GiB
  min_bytes: 4GiB             # less than this is not worth a job
  files: 1000
  bandwidth: 0                # no cap
  start_timeout: 90s

placement:
  moves: 16
  settle: 35s                 # how long a moved replica may take to reach the disk
  timeout: 10m
  max_exposed_bytes: 8TiB     # thinned, with survivors that are yet to be seen
  tolerate: rack              # or node, to waive surviving the loss of a rack or an upgrade domain
  interval: 15m               # between checks of every stripe

raid:
  workers: 2
  files: 10000
  claim_timeout: 15s
  max_bytes_per_day: 0        # no cap; try 20TiB for a first conversion

repair:
  grace: 2m                   # how long a silent node may be only restarting
  rack_grace: 1m              # the same for a whole rack, while a stand-in serves its blocks
  workers: 4
  per_node: 4
  bandwidth: 0                # bytes read in a second; no cap

scan:
  interval: 1h

scrub:
  period: 30d                 # every replica is read within this time
  bandwidth: 100MiB

purge:
  delay: 1h                   # how long the daemon keeps parity that nothing needs

# The first policy that covers a file applies.
policies:
  - name: warehouse
    paths: [/warehouse/*/events]
    exclude: [_temporary, "*.tmp"]  # quote a pattern that starts with *
    code: rs
    min_age: 24h
    min_blocks: 3

  - name: logs                # still read often, so it keeps two replicas
    paths:
      - /logs/{web,app}/20[0-9][0-9]
    recursive: false
    code: xor
    min_age: 1w
    replication: 2
    parity_replication: 2
    later:                    # cheaper once nobody reads it
      - {min_age: 90d, code: clay}

  - name: archive             # cheap repairs, on as few as ten nodes
    paths: [/archive/**/closed]
    code: qcfmsr
    min_age: 30d
    min_idle: 7d              # and not read for a week
    restore_thin: 3           # for any file that has one replica and no parity
    tolerate: node
    trial: false
