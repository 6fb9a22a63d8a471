# Three RaidNodes, of which one leads. Every host has this same file, and finds
# its own entry by its host name; set raft.id where that is not the id.
listen: 0.0.0.0:50091
state_dir: /var/lib/hdfsraid

web:
  tls_cert: /etc/hdfsraid/host.crt
  tls_key: /etc/hdfsraid/host.key
  tls_ca: /etc/hdfsraid/ca.crt
  token_file: /etc/hdfsraid/token   # the same on every member; see raidshell webhdfs-token for readers

stand_in:
  listen: 0.0.0.0:9876              # every member serves the blocks of DataNodes that are away

raft:
  members:
    - {id: rn1, address: "rn1.example.com:50092", url: "https://rn1.example.com:50091"}
    - {id: rn2, address: "rn2.example.com:50092", url: "https://rn2.example.com:50091"}
    - {id: rn3, address: "rn3.example.com:50092", url: "https://rn3.example.com:50091"}
  tls_cert: /etc/hdfsraid/host.crt  # for both server and client use
  tls_key: /etc/hdfsraid/host.key
  tls_ca: /etc/hdfsraid/ca.crt      # whatever it signed can join, so keep it for RaidNodes

policies:
  - name: warehouse
    paths: [/warehouse]
