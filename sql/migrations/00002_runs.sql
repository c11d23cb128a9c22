-- +goose Up

CREATE TABLE plans (
    plan_id      text COLLATE "C" PRIMARY KEY,
    record       bytea NOT NULL,
    display_name text NOT NULL,
    customer_id  text COLLATE "C" NOT NULL,
    uses         text[] NOT NULL
);

-- +goose StatementBegin
CREATE FUNCTION refuse_change() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE EXCEPTION 'this row of % can no longer change', TG_TABLE_NAME USING ERRCODE = 'check_violation';
END $$;
-- +goose StatementEnd

CREATE TRIGGER plans_never_change BEFORE UPDATE ON plans FOR EACH ROW EXECUTE FUNCTION refuse_change();

CREATE TABLE runs (
    -- Ids sort by creation time.
    run_id       text COLLATE "C" PRIMARY KEY,
    record       bytea NOT NULL,
    machine_id   text COLLATE "C" NOT NULL REFERENCES machines,
    request_id   text COLLATE "C" NOT NULL CHECK (request_id <> ''),
    type         text NOT NULL,
    plan_id      text COLLATE "C" NOT NULL REFERENCES plans,
    phase        text COLLATE "C" NOT NULL CHECK (phase IN ('PENDING', 'RUNNING', 'SUCCEEDED', 'FAILED', 'CANCELED')),
    current_step text NOT NULL DEFAULT '',
    created_at   timestamptz NOT NULL,
    started_at   timestamptz CHECK (started_at >= created_at),
    finished_at  timestamptz CHECK (finished_at >= coalesce(started_at, created_at)),
    rollout_id   text COLLATE "C" NOT NULL DEFAULT '',
    customer_id  text COLLATE "C" NOT NULL DEFAULT '',
    CONSTRAINT one_run_per_request UNIQUE (machine_id, request_id),
    CONSTRAINT finished_means_ended CHECK ((finished_at IS NULL) = (phase IN ('PENDING', 'RUNNING'))),
    CONSTRAINT started_means_not_pending CHECK (phase = 'CANCELED' OR (started_at IS NULL) = (phase = 'PENDING'))
);

CREATE UNIQUE INDEX one_active_run_per_machine ON runs (machine_id) WHERE finished_at IS NULL;

CREATE INDEX runs_unsucceeded ON runs (phase, run_id) WHERE phase <> 'SUCCEEDED';
CREATE INDEX runs_customer ON runs (customer_id, run_id) WHERE customer_id <> '';
CREATE INDEX runs_rollout ON runs (rollout_id, run_id) WHERE rollout_id <> '';

CREATE TRIGGER ended_runs_never_change BEFORE UPDATE ON runs
    FOR EACH ROW WHEN (OLD.finished_at IS NOT NULL) EXECUTE FUNCTION refuse_change();

CREATE TABLE run_logs (
    run_id text COLLATE "C" NOT NULL REFERENCES runs ON DELETE CASCADE,
    seq    bigint NOT NULL,
    record bytea NOT NULL,
    PRIMARY KEY (run_id, seq)
);

-- One lease covers all that an executor holds, so renewing costs the same for 10,000 runs as for one.
CREATE TABLE executors (
    executor_id text COLLATE "C" PRIMARY KEY,
    expires_at  timestamptz NOT NULL
);

-- Loops that only one executor at a time may run.
CREATE TABLE duties (
    name  text PRIMARY KEY,
    owner text COLLATE "C" NOT NULL REFERENCES executors ON DELETE CASCADE
);

-- Runs that need an executor: the active ones, and cancelled ones whose step has yet to be stopped.
CREATE TABLE queue (
    run_id      text COLLATE "C" PRIMARY KEY REFERENCES runs,
    machine_id  text COLLATE "C" NOT NULL,
    -- The machine as it was at StartRun, so that an edit cannot turn the run on other hardware.
    machine     bytea NOT NULL,
    uses        text[] NOT NULL,
    canceled    boolean NOT NULL DEFAULT false,
    owner       text COLLATE "C" REFERENCES executors ON DELETE SET NULL,
    -- Rises with each claim.
    epoch       bigint NOT NULL DEFAULT 0,
    -- Counts the writes of this claim, so that one whose reply was lost is not applied twice.
    writes      bigint NOT NULL DEFAULT 0,
    checkpoints jsonb NOT NULL DEFAULT '{}',
    log_seq     bigint NOT NULL DEFAULT 0,
    log_bytes   bigint NOT NULL DEFAULT 0
) WITH (fillfactor = 70, autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 2000, vacuum_truncate = false);

CREATE INDEX queue_owner ON queue (owner, run_id);
CREATE INDEX queue_stopping ON queue (machine_id) WHERE canceled;

-- The fence: whether this epoch is the run's latest, and its owner's lease still stands.
-- +goose StatementBegin
CREATE FUNCTION holds_claim(claimed_run text, claimed_epoch bigint) RETURNS boolean LANGUAGE plpgsql SET enable_seqscan = off AS $$
BEGIN
    RETURN EXISTS (
        SELECT FROM queue JOIN executors ON executor_id = owner
        WHERE run_id = claimed_run COLLATE "C" AND epoch = claimed_epoch AND expires_at > clock_timestamp());
END $$;
-- +goose StatementEnd

-- +goose StatementBegin
CREATE FUNCTION require_claim(claimed_run text, claimed_epoch bigint) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF NOT holds_claim(claimed_run, claimed_epoch) THEN
        RAISE EXCEPTION 'epoch % no longer holds run %', claimed_epoch, claimed_run USING ERRCODE = 'MR001';
    END IF;
END $$;
-- +goose StatementEnd

-- A row exists only while its attempt is live. That is the installer's leave to write a disk.
CREATE TABLE installer_attempts (
    attempt_id text COLLATE "C" PRIMARY KEY,
    run_id     text COLLATE "C" NOT NULL UNIQUE REFERENCES queue ON DELETE CASCADE,
    task       bytea NOT NULL,
    token_hash bytea NOT NULL UNIQUE,
    -- Set when the token is spent.
    public_key bytea,
    sequence   bigint NOT NULL DEFAULT 0,
    outcome    bytea,
    offered_at timestamptz NOT NULL DEFAULT now(),
    heard_at   timestamptz NOT NULL DEFAULT now()
);
