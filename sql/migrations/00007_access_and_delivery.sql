-- +goose Up

CREATE TABLE tokens (
    -- Ids sort by creation time.
    token_id    text COLLATE "C" PRIMARY KEY,
    record      bytea NOT NULL,
    secret_hash bytea NOT NULL UNIQUE,
    name        text NOT NULL,
    role        text NOT NULL CHECK (role IN ('viewer', 'operator', 'admin', 'edge')),
    customer_id text COLLATE "C" NOT NULL,
    expires_at  timestamptz NOT NULL,
    revoked_at  timestamptz
);

CREATE TABLE revoked_jwts (
    jwt_id     text COLLATE "C" PRIMARY KEY,
    -- NULL keeps it for good.
    expires_at timestamptz
);

-- How many calls each caller has made, on all replicas. Losing it in a crash forgives a moment's calls.
CREATE UNLOGGED TABLE call_counts (
    caller   text COLLATE "C" PRIMARY KEY,
    total    bigint NOT NULL,
    noted_at timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE webhooks (
    webhook_id text COLLATE "C" PRIMARY KEY,
    record     bytea NOT NULL,
    sealed     bytea NOT NULL
);

-- How far NATS and each webhook have been sent the event log. Retention keeps what they lack.
CREATE TABLE deliveries (
    name       text COLLATE "C" PRIMARY KEY,
    seq        bigint NOT NULL,
    last_error text NOT NULL DEFAULT ''
) WITH (fillfactor = 20);
