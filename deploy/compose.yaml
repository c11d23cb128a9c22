# One host, with the edge on the host's network so that it can see DHCP. In this folder:
#   mkdir -m 700 secrets
#   for f in database secret-key token edge-token; do openssl rand -hex 32 > secrets/$f; done
#   (umask 077; echo "DATABASE_PASSWORD=$(cat secrets/database)" > .env)
#   docker compose up -d
name: metalrun

x-metalrun: &metalrun
  image: metalrun
  build: {context: .., dockerfile: deploy/Dockerfile}
  restart: unless-stopped
  secrets: [secret-key, token, edge-token]
  environment:
    METALRUN_DATABASE_URL: postgres://metalrun:${DATABASE_PASSWORD:?see the top of compose.yaml}@postgres/metalrun
    METALRUN_SECRET_KEY_FILE: /run/secrets/secret-key

services:
  postgres:
    image: postgres:17
    restart: unless-stopped
    environment: {POSTGRES_USER: metalrun, POSTGRES_PASSWORD: "${DATABASE_PASSWORD}"}
    volumes: ["database:/var/lib/postgresql/data"]
  apiserver:
    <<: *metalrun
    command: [metalrun-apiserver, "--api-addr=:7400", --allow-plaintext, --token-file=/run/secrets/token, --edge-token-file=/run/secrets/edge-token]
    ports: ["127.0.0.1:7400:7400"]
  executor:
    <<: *metalrun
    command: [metalrun-executor]
  bootedge:
    <<: *metalrun
    # For DHCP and TFTP, add a --config file (docs/dhcp.md), and run it as root with "user: '0'".
    command: [metalrun-bootedge, --token-file=/run/secrets/edge-token, --data-dir=/var/lib/metalrun/edge, --files-dir=/usr/local/share/metalrun/boot]
    network_mode: host
    secrets: [edge-token]
    environment: {}
    # Prepared images take up to 20 GiB of this; see --image-cache-bytes.
    volumes: ["edge:/var/lib/metalrun"]

volumes: {database: {}, edge: {}}
secrets:
  secret-key: {file: secrets/secret-key}
  token: {file: secrets/token}
  edge-token: {file: secrets/edge-token}
