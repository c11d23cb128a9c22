-- +goose Up

-- One sequence for all, so that an image which is deleted and added again repeats no number.
CREATE SEQUENCE image_checks;

ALTER TABLE images
    ADD COLUMN credential_ref text COLLATE "C" NOT NULL DEFAULT '',
    -- Rises whenever the edges are to look at the source again.
    ADD COLUMN latest_check bigint NOT NULL DEFAULT 1,
    -- The check that came with the record. Answers to earlier ones are of another file.
    ADD COLUMN saved_check bigint NOT NULL DEFAULT 1;

SELECT nextval('image_checks');

ALTER TABLE edges ADD COLUMN prepares_images boolean NOT NULL DEFAULT false;

-- Each edge's latest answer, for an image as it is now (with no version) and for each version that is held.
CREATE TABLE image_reports (
    image_id       text COLLATE "C" NOT NULL REFERENCES images ON DELETE CASCADE,
    version        text COLLATE "C" NOT NULL,
    edge_id        text COLLATE "C" NOT NULL,
    answered_check bigint NOT NULL,
    record         bytea NOT NULL,
    PRIMARY KEY (image_id, version, edge_id)
);

-- The version of an image that a rollout, or a run outside one, has settled on.
CREATE TABLE image_holds (
    holder      text COLLATE "C" NOT NULL,
    image_id    text COLLATE "C" NOT NULL REFERENCES images ON DELETE CASCADE,
    -- Empty where no edge has seen the file.
    version     text COLLATE "C" NOT NULL,
    -- The image as it was then, with its status.
    record      bytea NOT NULL,
    first_check bigint NOT NULL,
    -- What the first installer to download the image itself found in the checksum file.
    checksum    text NOT NULL DEFAULT '',
    PRIMARY KEY (holder, image_id)
);

-- Uploaded files. Postgres is the one place that every apiserver, and so every edge, can read.
CREATE TABLE image_parts (
    sha256     text COLLATE "C" NOT NULL,
    part       integer NOT NULL,
    file_bytes bigint NOT NULL,
    data       bytea NOT NULL,
    stored_at  timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (sha256, part)
);
