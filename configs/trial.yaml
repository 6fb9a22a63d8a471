# A first try on a live cluster: parity is written and every replica is kept,
# so this takes more space, not less. Remove `trial` to thin the replicas.
policies:
  - name: trial
    paths: [/warehouse/sample]
    min_age: 0s
    trial: true
