# Settings of the apiserver and the executor. An unknown key is an error.
# All keys: /usr/share/doc/metalrun/docs/reference/config.md

# This default is a local Postgres, after:
#   sudo -u postgres createuser metalrun && sudo -u postgres createdb -O metalrun metalrun
database_url: postgres:///metalrun?host=/var/run/postgresql

# The package made these at random. Every host of a site needs the same ones.
# Back up the secret key with the database.
secret_key_file: /etc/metalrun/secret-key
token_file: /etc/metalrun/token
edge_token_file: /etc/metalrun/edge-token

# gRPC, REST and the web view. An address beyond loopback needs TLS.
api_addr: 127.0.0.1:7400
#tls_cert_file: /etc/metalrun/api.crt
#tls_key_file: /etc/metalrun/api.key

# Take the tokens of an identity provider too.
#oidc: {issuer: "https://login.example.com/realms/ops", audience: metalrun}

# Publish every event to NATS JetStream.
#nats: {url: "nats://127.0.0.1:4222"}

# Delete runs, logs and events at this age. By default they are kept for good.
#run_retention: 2160h

# Providers beside "datacenter". A fake one is for trying things out.
#providers: {fake: {fake: {}}}
