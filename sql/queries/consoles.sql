-- name: InsertConsoleToken :one
WITH expired AS (DELETE FROM console_tokens WHERE expires_at < now())
INSERT INTO console_tokens (token_hash, machine_id, customer_id, actor, caller_key, expires_at)
VALUES (@token_hash, @machine_id, @customer_id, @actor, @caller_key, now() + make_interval(secs => @seconds::float8))
RETURNING expires_at;

-- name: SpendConsoleToken :one
DELETE FROM console_tokens WHERE token_hash = @token_hash AND expires_at > now() RETURNING *;

-- Returns the holder, which is the caller unless another's hold still stands.
-- name: HoldConsole :one
INSERT INTO consoles AS held (machine_id, token_hash, actor, held_until)
VALUES (@machine_id, @token_hash, @actor, now() + make_interval(secs => @seconds::float8))
ON CONFLICT (machine_id) DO UPDATE SET
    token_hash = CASE WHEN held.held_until < now() THEN excluded.token_hash ELSE held.token_hash END,
    actor = CASE WHEN held.held_until < now() THEN excluded.actor ELSE held.actor END,
    held_until = CASE WHEN held.held_until < now() OR held.token_hash = excluded.token_hash THEN excluded.held_until ELSE held.held_until END
RETURNING token_hash, actor;

-- name: ReleaseConsole :exec
DELETE FROM consoles WHERE machine_id = @machine_id AND token_hash = @token_hash;
