-- +goose Up

CREATE TABLE machines (
    machine_id      text COLLATE "C" PRIMARY KEY,
    record          bytea NOT NULL,
    phase           text NOT NULL CHECK (phase IN
                        ('FACTORY_READY', 'READY', 'PROVISIONING', 'IN_SERVICE', 'MAINTENANCE', 'RMA', 'RETIRED')),
    effective_state text NOT NULL,
    active_run_id   text NOT NULL,
    labels          jsonb NOT NULL,
    spec            jsonb NOT NULL,
    conditions      jsonb NOT NULL,
    customer_id     text COLLATE "C" NOT NULL,
    -- The cluster that it is in, or else belongs in.
    cluster_id      text NOT NULL,
    -- It counts against the budget of a rollout.
    down            boolean NOT NULL DEFAULT false,
    -- What it refers to, such as 'image/debian-12'. These are not foreign keys, because resources
    -- may be created in any order.
    uses            text[] NOT NULL,
    created_at      timestamptz NOT NULL,
    updated_at      timestamptz NOT NULL,
    CONSTRAINT provisioning_means_active_run CHECK ((phase = 'PROVISIONING') = (active_run_id <> ''))
) WITH (fillfactor = 85);

CREATE INDEX machines_customer ON machines (customer_id, machine_id) WHERE customer_id <> '';
CREATE INDEX machines_labels ON machines USING gin (labels jsonb_path_ops);

-- The MACs of the machines that are not retired.
CREATE TABLE machine_macs (
    mac        text COLLATE "C" PRIMARY KEY,
    machine_id text COLLATE "C" NOT NULL REFERENCES machines
);

-- When each machine that is not retired is next probed.
CREATE TABLE probes (
    machine_id text COLLATE "C" PRIMARY KEY,
    due_at     timestamptz NOT NULL DEFAULT now()
);

CREATE INDEX probes_due ON probes (due_at);

CREATE TABLE credentials (
    credential_id text COLLATE "C" PRIMARY KEY,
    record        bytea NOT NULL,
    username      text NOT NULL,
    -- The whole credential, encrypted. The record has no secrets.
    sealed        bytea NOT NULL
);

CREATE TABLE clusters (
    cluster_id  text COLLATE "C" PRIMARY KEY,
    record      bytea NOT NULL,
    sealed      bytea NOT NULL,
    customer_id text COLLATE "C" NOT NULL
);

CREATE TABLE site_secrets (
    name   text PRIMARY KEY,
    sealed bytea NOT NULL
);

CREATE TABLE images (
    image_id text COLLATE "C" PRIMARY KEY,
    record   bytea NOT NULL,
    url      text NOT NULL,
    sha256   text NOT NULL
);

CREATE TABLE pins (
    peer      text COLLATE "C" PRIMARY KEY,
    identity  text NOT NULL CHECK (identity <> ''),
    offered   text NOT NULL DEFAULT '',
    pinned_at timestamptz NOT NULL DEFAULT now()
);
