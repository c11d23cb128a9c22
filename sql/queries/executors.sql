-- name: StartLease :exec
INSERT INTO executors (executor_id, expires_at) VALUES (@executor_id, clock_timestamp() + make_interval(secs => @seconds::float8));

-- A lease that has run out stays so, because others may already have acted on that.
-- name: RenewLease :execrows
UPDATE executors SET expires_at = clock_timestamp() + make_interval(secs => @seconds::float8)
WHERE executor_id = @executor_id AND expires_at > clock_timestamp();

-- Deleting an executor frees its runs and its duties.
-- name: EndLease :exec
DELETE FROM executors WHERE executor_id = @executor_id;

-- name: ReapLeases :execrows
DELETE FROM executors WHERE executors.executor_id IN (
    SELECT e.executor_id FROM executors e WHERE e.expires_at <= clock_timestamp() FOR UPDATE SKIP LOCKED);

-- name: TakeDuty :exec
INSERT INTO duties (name, owner) VALUES (@name, @owner) ON CONFLICT DO NOTHING;

-- name: DutyOwner :one
SELECT owner FROM duties WHERE name = @name;
