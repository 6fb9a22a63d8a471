# The least that works. The cluster comes from $HADOOP_CONF_DIR.
# Files under /warehouse get RS(14,10) once they have 3 blocks and are a day old.
policies:
  - name: warehouse
    paths: [/warehouse]
