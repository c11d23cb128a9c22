-- Returns what is stored, which is the argument only for the first caller.
-- name: EnsureSiteSecret :one
INSERT INTO site_secrets (name, sealed) VALUES (@name, @sealed)
ON CONFLICT (name) DO UPDATE SET name = excluded.name
RETURNING sealed;
