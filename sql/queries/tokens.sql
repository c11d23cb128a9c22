-- name: InsertToken :exec
INSERT INTO tokens (token_id, record, secret_hash, name, role, customer_id, expires_at)
VALUES (@token_id, @record, @secret_hash, @name, @role, @customer_id, @expires_at);

-- name: LockToken :one
SELECT record, clock_timestamp()::timestamptz AS now FROM tokens WHERE token_id = @token_id FOR NO KEY UPDATE;

-- name: RevokeToken :exec
UPDATE tokens SET record = @record, revoked_at = now() WHERE token_id = @token_id;

-- name: ValidTokens :many
SELECT secret_hash, record FROM tokens WHERE revoked_at IS NULL AND expires_at > now();

-- name: RevokeJWT :exec
INSERT INTO revoked_jwts (jwt_id, expires_at) VALUES (@jwt_id, @expires_at)
ON CONFLICT (jwt_id) DO UPDATE SET expires_at = excluded.expires_at WHERE excluded.expires_at IS NULL OR excluded.expires_at > revoked_jwts.expires_at;

-- name: RevokedJWTs :many
SELECT jwt_id FROM revoked_jwts WHERE expires_at IS NULL OR expires_at > now() - interval '1 hour';

-- name: AddCalls :many
INSERT INTO call_counts (caller, total) SELECT unnest(@callers::text[]), unnest(@counts::bigint[])
ON CONFLICT (caller) DO UPDATE SET total = call_counts.total + excluded.total, noted_at = now()
RETURNING caller, total;

-- name: ForgetIdleCallers :exec
DELETE FROM call_counts WHERE noted_at < now() - interval '1 day';

-- In these rows noted_at is when all that is counted will have been paid for.
-- name: AddDebt :exec
INSERT INTO call_counts (caller, total, noted_at) VALUES (@debtor, @bytes, clock_timestamp() + make_interval(secs => @seconds::float8))
ON CONFLICT (caller) DO UPDATE
SET total = call_counts.total + excluded.total, noted_at = greatest(call_counts.noted_at, clock_timestamp()) + make_interval(secs => @seconds::float8);

-- name: DebtSeconds :one
SELECT coalesce(extract(epoch FROM max(noted_at) - clock_timestamp()), 0)::float8 FROM call_counts WHERE caller = @debtor;
