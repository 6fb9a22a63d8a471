# Every key is in /usr/share/doc/hdfsraid/docs/configuration.md. After editing:
#   raidshell --config /etc/hdfsraid/hdfsraid.yaml doctor
#   raidnode --config /etc/hdfsraid/hdfsraid.yaml --once --dry-run
#   systemctl enable --now raidnode
#   raidshell --config /etc/hdfsraid/hdfsraid.yaml page    (as root: a link to the web page)
cluster:
  hadoop_conf_dir: /etc/hadoop/conf   # or namenodes: [nn1.example.com:8020]
  user: hdfs                          # the HDFS superuser

# The only place that the systemd unit lets raidnode write to.
state_dir: /var/lib/hdfsraid

# Lets stock clients read on while a DataNode is stopped; docs/stand-in.md says what it needs.
#stand_in:
#  listen: 0.0.0.0:9876

policies:
  - name: example
    paths: [/path/to/cold/data]
    code: rs
    min_age: 24h
