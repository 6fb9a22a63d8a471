# The three RaidNodes of compose.yaml share this file. Each finds itself by its host name.
cluster:
  namenodes: [namenode:8020]
  user: hadoop
listen: 0.0.0.0:50091
state_dir: /var/lib/hdfsraid

web:
  tls_cert: /run/secrets/node.pem
  tls_key: /run/secrets/node.key
  tls_ca: /run/secrets/ca.pem
  # The page needs a link from raidshell page, and WebHDFS what raidshell webhdfs-token prints.
  token_file: /run/secrets/token

# Stock clients read on while a DataNode is away.
stand_in:
  listen: 0.0.0.0:9876

raft:
  listen: 0.0.0.0:50092
  tls_cert: /run/secrets/node.pem
  tls_key: /run/secrets/node.key
  tls_ca: /run/secrets/ca.pem
  members:
    - {id: raidnode1, address: "raidnode1:50092", url: "https://raidnode1:50091"}
    - {id: raidnode2, address: "raidnode2:50092", url: "https://raidnode2:50091"}
    - {id: raidnode3, address: "raidnode3:50092", url: "https://raidnode3:50091"}

# Quick to act, for a trial.
placement:
  settle: 0s   # The DataNodes sync on close.
repair:
  grace: 30s
scan:
  interval: 30s

policies:
  - name: trial
    paths: [/data]
    code: rs
    min_age: 0s
