-- +goose Up

CREATE TABLE scans (
    -- Ids sort by creation time.
    scan_id    text COLLATE "C" PRIMARY KEY,
    record     bytea NOT NULL,
    request_id text COLLATE "C" NOT NULL UNIQUE,
    phase      text NOT NULL CHECK (phase IN ('RUNNING', 'SUCCEEDED', 'CANCELED')),
    created_at timestamptz NOT NULL
);

-- The history of one scan, rollout or other resource. Those of machines and runs have their own indexes.
CREATE INDEX events_resource ON events (resource_id, seq) WHERE resource_id <> machine_id AND resource_id <> run_id;

CREATE TABLE console_tokens (
    token_hash  bytea PRIMARY KEY,
    machine_id  text COLLATE "C" NOT NULL REFERENCES machines,
    -- The machine's customer when the token was made. It is void under any other.
    customer_id text NOT NULL,
    actor       text NOT NULL,
    -- The bearer token that asked for it. Revoking that closes the console.
    caller_key  text NOT NULL,
    expires_at  timestamptz NOT NULL
);

-- The one holder of a machine's console. The hold lapses if its apiserver dies.
CREATE TABLE consoles (
    machine_id text COLLATE "C" PRIMARY KEY REFERENCES machines,
    token_hash bytea NOT NULL,
    actor      text NOT NULL,
    held_until timestamptz NOT NULL
);
