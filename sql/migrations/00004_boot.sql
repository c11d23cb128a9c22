-- +goose Up

-- What the edges replicate. A revision is the seq of the event that a change here commits with.
CREATE SCHEMA boot;

CREATE TABLE boot.entries (
    machine_id      text COLLATE "C" PRIMARY KEY,
    record          bytea NOT NULL,
    installer_token text NOT NULL DEFAULT ''
);

CREATE TABLE boot.profiles (
    profile_id text COLLATE "C" PRIMARY KEY,
    record     bytea NOT NULL,
    role       text COLLATE "C" NOT NULL,
    machine_id text COLLATE "C" NOT NULL,
    CHECK ((role = '') <> (machine_id = '')),
    CONSTRAINT one_profile_per_target UNIQUE (role, machine_id)
);

-- Whether an edge's position is a point in this database's history, from which changes can be sent.
-- +goose StatementBegin
CREATE FUNCTION is_boot_position(revision bigint, stamp timestamptz) RETURNS boolean LANGUAGE sql STABLE AS $$
    SELECT EXISTS (SELECT FROM event_head WHERE boot_revision = revision AND boot_stamp = stamp)
        OR EXISTS (SELECT FROM events WHERE seq = revision AND ts = stamp AND boot)
$$;
-- +goose StatementEnd

CREATE TABLE edges (
    edge_id       text COLLATE "C" PRIMARY KEY,
    -- -1 while it serves no position of this database.
    revision      bigint NOT NULL,
    machine_count integer NOT NULL,
    last_error    text NOT NULL,
    last_seen     timestamptz NOT NULL,
    live_until    timestamptz NOT NULL,
    boot_files    text[] NOT NULL DEFAULT '{}',
    requests      bigint NOT NULL DEFAULT 0
);

CREATE TABLE unknown_macs (
    mac        text COLLATE "C" PRIMARY KEY,
    ip         text NOT NULL,
    edge_id    text NOT NULL,
    first_seen timestamptz NOT NULL DEFAULT now(),
    last_seen  timestamptz NOT NULL DEFAULT now()
);
