-- +goose Up

-- For filters. Probes fill it in.
ALTER TABLE machines ADD COLUMN power_state text NOT NULL DEFAULT 'POWER_STATE_UNSPECIFIED';
