-- +goose Up

-- A change puts its event here, in its own transaction. Sequence values commit out of order, so
-- readers do not follow this table: relay_events numbers what has committed and moves it to events.
CREATE TABLE event_outbox (
    id          bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    ts          timestamptz NOT NULL DEFAULT clock_timestamp(),
    type        text NOT NULL,
    resource_id text COLLATE "C" NOT NULL,
    machine_id  text COLLATE "C" NOT NULL,
    run_id      text COLLATE "C" NOT NULL,
    actor       text NOT NULL,
    customer_id text COLLATE "C" NOT NULL DEFAULT '',
    -- The change altered the boot tables.
    boot        boolean NOT NULL,
    record      bytea NOT NULL
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 2000, vacuum_truncate = false);

CREATE TABLE events (
    seq         bigint PRIMARY KEY,
    ts          timestamptz NOT NULL,
    type        text NOT NULL,
    resource_id text COLLATE "C" NOT NULL,
    machine_id  text COLLATE "C" NOT NULL,
    run_id      text COLLATE "C" NOT NULL,
    actor       text NOT NULL,
    customer_id text COLLATE "C" NOT NULL,
    boot        boolean NOT NULL,
    record      bytea NOT NULL
);

CREATE INDEX events_machine ON events (machine_id, seq) WHERE machine_id <> '';
CREATE INDEX events_run ON events (run_id, seq) WHERE run_id <> '';
CREATE INDEX events_customer ON events (customer_id, seq) WHERE customer_id <> '';
CREATE INDEX events_boot ON events (seq) WHERE boot;
CREATE INDEX events_time ON events USING brin (ts) WITH (autosummarize = on);

CREATE TABLE event_head (
    only_row       boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    seq            bigint NOT NULL DEFAULT 0,
    -- The seq and the time of the latest event that altered the boot tables.
    boot_revision  bigint NOT NULL DEFAULT 0,
    boot_stamp     timestamptz NOT NULL DEFAULT clock_timestamp(),
    -- Retention has deleted the events up to here.
    pruned_through bigint NOT NULL DEFAULT 0
) WITH (fillfactor = 10);

INSERT INTO event_head DEFAULT VALUES;

-- One call is one transaction, so a client that freezes cannot hold the lock. Each statement has a
-- snapshot of its own, so the move sees all that the previous holder of the lock did.
-- +goose StatementBegin
CREATE FUNCTION relay_events(batch integer) RETURNS integer LANGUAGE plpgsql SET enable_seqscan = off SET jit = off AS $$
DECLARE
    head bigint;
    moved integer;
    latest_boot bigint;
BEGIN
    IF (SELECT min(id) FROM event_outbox) IS NULL THEN
        RETURN 0;
    END IF;
    SELECT seq INTO head FROM event_head FOR UPDATE;

    WITH taken AS (
        DELETE FROM event_outbox WHERE id = ANY (ARRAY(SELECT id FROM event_outbox ORDER BY id LIMIT batch)) RETURNING *
    ), numbered AS (
        INSERT INTO events
        SELECT head + row_number() OVER (ORDER BY id), ts, type, resource_id, machine_id, run_id, actor, customer_id, boot, record FROM taken
        RETURNING seq, boot
    )
    SELECT count(*), max(seq) FILTER (WHERE boot) INTO moved, latest_boot FROM numbered;

    IF moved > 0 THEN
        UPDATE event_head SET
            seq = head + moved,
            boot_revision = coalesce(latest_boot, boot_revision),
            boot_stamp = coalesce((SELECT ts FROM events WHERE events.seq = latest_boot), boot_stamp);
        PERFORM pg_notify('metalrun_events', '');
    END IF;
    RETURN moved;
END $$;
-- +goose StatementEnd
