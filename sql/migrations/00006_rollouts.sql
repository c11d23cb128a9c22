-- +goose Up

CREATE TABLE rollouts (
    -- Ids sort by creation time.
    rollout_id  text COLLATE "C" PRIMARY KEY,
    record      bytea NOT NULL,
    request_id  text COLLATE "C" NOT NULL,
    -- The request as it came, to tell a repeat from another with the same id.
    request     bytea NOT NULL,
    type        text NOT NULL,
    plan_id     text COLLATE "C" NOT NULL REFERENCES plans,
    phase       text NOT NULL CHECK (phase IN ('RUNNING', 'PAUSED', 'SUCCEEDED', 'FAILED', 'CANCELED')),
    created_at  timestamptz NOT NULL,
    finished_at timestamptz,
    customer_id text COLLATE "C" NOT NULL,
    CONSTRAINT one_rollout_per_request UNIQUE (customer_id, request_id)
);

CREATE INDEX rollouts_unfinished ON rollouts (rollout_id) WHERE finished_at IS NULL;

CREATE TABLE rollout_machines (
    rollout_id text COLLATE "C" NOT NULL REFERENCES rollouts ON DELETE CASCADE,
    machine_id text COLLATE "C" NOT NULL,
    group_name text COLLATE "C" NOT NULL,
    state      text NOT NULL DEFAULT 'WAITING' CHECK (state IN ('WAITING', 'RUNNING', 'SUCCEEDED', 'FAILED', 'SKIPPED')),
    run_id     text COLLATE "C" NOT NULL DEFAULT '',
    message    text NOT NULL DEFAULT '',
    PRIMARY KEY (rollout_id, machine_id)
);

CREATE INDEX rollout_machines_turn ON rollout_machines (rollout_id, state, group_name, machine_id);
