# Every section. Values outside cluster and policies are the defaults.
cluster:
  namenodes: [nn1.example.com:8020, nn2.example.com:8020]
  hadoop_conf_dir: /etc/hadoop/conf
  user: hdfs                  # the HDFS superuser
  timeout: 20s                # how long to wait for a node that does not answer

parity_root: /raid            # in HDFS
listen: 127.0.0.1:50091
state_dir: /var/lib/hdfsraid  # on the local disk

placement:
  settle: 35s                 # how long a moved replica may take to reach the disk
  timeout: 10m
  max_exposed_bytes: 64GiB    # thinned, and not yet in the final layout
  tolerate: rack              # or node, to waive surviving the loss of a rack

raid:
  workers: 2
  files: 32
  claim_timeout: 15s

repair:
  grace: 2m                   # how long a silent node may be only restarting
  workers: 4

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

  - name: archive             # cheap repairs, on as few as ten nodes
    paths: [/archive/**/closed]
    code: qcfmsr
    min_age: 30d
    tolerate: node
    trial: false
