# A cluster with Kerberos. Its NameNodes, principals and protection come from its own files.
cluster:
  hadoop_conf_dir: /etc/hadoop/conf
  nameservice: warehouse      # only if there are several, and fs.defaultFS names another
  keytab: /etc/security/keytabs/hdfsraid.keytab
  principal: hdfsraid/_HOST@EXAMPLE.COM  # must map to an HDFS superuser

stand_in:                     # serves the blocks of DataNodes that are away
  listen: 0.0.0.0:9876
  keytab: /etc/security/keytabs/dn.service.keytab
  principal: dn/_HOST@EXAMPLE.COM  # as in dfs.datanode.kerberos.principal

policies:
  - paths: [/warehouse]
