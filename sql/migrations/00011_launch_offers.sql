-- +goose Up

-- What a fast repave needs to know of the edge: a LaunchOffer, or NULL from an edge that makes none.
ALTER TABLE edges ADD COLUMN launch_offer bytea;
