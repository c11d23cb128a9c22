-- name: InsertAttempt :exec
INSERT INTO installer_attempts (attempt_id, run_id, task, token_hash) VALUES (@attempt_id, @run_id, @task, @token_hash);

-- name: DeleteAttempt :exec
DELETE FROM installer_attempts WHERE run_id = @run_id;

-- name: AttemptByToken :one
SELECT attempt_id FROM installer_attempts WHERE token_hash = @token_hash;

-- name: ReadAttempt :one
SELECT run_id, task, public_key, sequence, outcome, offered_at,
       extract(epoch FROM clock_timestamp() - heard_at)::float8 AS silent_seconds
FROM installer_attempts WHERE attempt_id = @attempt_id;

-- name: EnrollAttempt :exec
UPDATE installer_attempts SET public_key = @public_key, heard_at = now() WHERE attempt_id = @attempt_id;

-- name: HearAttempt :exec
UPDATE installer_attempts SET sequence = @sequence, outcome = coalesce(outcome, sqlc.narg(outcome)), heard_at = now()
WHERE attempt_id = @attempt_id;
