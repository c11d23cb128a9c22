-- name: Enqueue :exec
INSERT INTO queue (run_id, machine_id, machine, uses) VALUES (@run_id, @machine_id, @machine, @uses);

-- A run waits until the step of its machine's cancelled run has been stopped.
-- name: ClaimRuns :many
UPDATE queue SET owner = @owner::text, epoch = epoch + 1, writes = 0
WHERE queue.run_id = ANY (ARRAY(
    SELECT q.run_id FROM queue q
    WHERE q.owner IS NULL
      AND (q.canceled OR NOT EXISTS (SELECT FROM queue stopping WHERE stopping.machine_id = q.machine_id AND stopping.canceled))
    ORDER BY q.owner, q.run_id LIMIT @batch FOR UPDATE SKIP LOCKED))
RETURNING queue.run_id, queue.epoch;

-- name: ReleaseStrays :exec
UPDATE queue SET owner = NULL
WHERE queue.run_id IN (SELECT q.run_id FROM queue q WHERE q.owner = @owner::text EXCEPT SELECT unnest(@working::text[]))
  AND queue.owner = @owner::text;

-- While this is held, the run cannot be claimed.
-- name: LockQueued :exec
SELECT FROM queue WHERE run_id = @run_id FOR NO KEY UPDATE;

-- name: RequireClaim :exec
SELECT require_claim(@run_id::text, @epoch::bigint);

-- name: UpdateQueued :exec
UPDATE queue SET canceled = @canceled, writes = @writes, checkpoints = @checkpoints, log_seq = @log_seq, log_bytes = @log_bytes
WHERE run_id = @run_id;

-- name: Dequeue :exec
DELETE FROM queue WHERE run_id = @run_id;

-- name: UpdateQueuedMachine :exec
UPDATE queue SET machine = @machine WHERE run_id = @run_id;
