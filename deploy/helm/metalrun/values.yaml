# Built from deploy/Dockerfile, and pushed where your cluster can pull it.
image: metalrun:latest
imagePullSecrets: []

# A Secret of yours with the keys database-password, secret-key, token and edge-token.
secret: metalrun

# The chart brings no Postgres.
database:
  host: postgres
  port: 5432
  name: metalrun
  user: metalrun
  sslmode: prefer

# More keys for the config file of the apiserver and the executor.
config: {}

apiserver:
  replicas: 2
  serviceType: ClusterIP
  # A Secret with tls.crt, tls.key and ca.crt, valid for the Service's name. Without it the API is plain text.
  tlsSecret: ""
  resources:
    requests: {cpu: 100m, memory: 128Mi}

executor:
  replicas: 2
  resources:
    requests: {cpu: 100m, memory: 256Mi}

# One edge on each node that matches, on the node's own network. Those nodes must be on the boot network.
edge:
  enabled: true
  nodeSelector:
    metalrun/edge: "true"
  # The most that prepared images take of each node's /var/lib. The kubelet evicts pods when that disk runs low, and
  # does not count these, so leave it room. 0 prepares none.
  imageCacheGiB: 10
  # More keys for its config file, such as dhcp, tftp_addr and share_images.
  config: {}
  # A memory limit should allow 1Gi, for unpacking images.
  resources:
    requests: {cpu: 100m, memory: 256Mi}

# One NATS server with JetStream and no login, to which events are published.
nats:
  enabled: false
  image: nats:2
  storage: 10Gi

# PgBouncer in transaction mode, between the servers and Postgres.
pgbouncer:
  enabled: false
  image: edoburu/pgbouncer:latest
  replicas: 2
  poolSize: 20
