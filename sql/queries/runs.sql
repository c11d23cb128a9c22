-- name: ReadForStart :one
SELECT machines.record AS machine, runs.record AS replayed, clock_timestamp()::timestamptz AS now
FROM machines LEFT JOIN runs ON runs.machine_id = machines.machine_id AND runs.request_id = @request_id
WHERE machines.machine_id = @machine_id;

-- name: InsertRun :exec
INSERT INTO runs (run_id, record, machine_id, request_id, type, plan_id, rollout_id, customer_id, phase, created_at)
VALUES (@run_id, @record, @machine_id, @request_id, @type, @plan_id, @rollout_id, @customer_id, 'PENDING', @created_at);

-- name: UpdateRun :exec
UPDATE runs
SET record = @record, phase = @phase, current_step = @current_step, started_at = @started_at, finished_at = @finished_at
WHERE run_id = @run_id;

-- name: LockMachineOfRun :exec
SELECT FROM machines WHERE machine_id = (SELECT runs.machine_id FROM runs WHERE run_id = @run_id) FOR NO KEY UPDATE;

-- name: ReadRunState :one
SELECT runs.record AS run, machines.record AS machine, plans.record AS plan,
       queue.machine AS snapshot, coalesce(queue.writes, 0)::bigint AS writes, queue.checkpoints,
       coalesce(queue.log_seq, 0)::bigint AS log_seq, coalesce(queue.log_bytes, 0)::bigint AS log_bytes,
       EXISTS (SELECT FROM installer_attempts WHERE installer_attempts.run_id = runs.run_id) AS has_installer,
       clock_timestamp()::timestamptz AS now
FROM runs
JOIN machines ON machines.machine_id = runs.machine_id
JOIN plans ON plans.plan_id = runs.plan_id
LEFT JOIN queue ON queue.run_id = runs.run_id
WHERE runs.run_id = @run_id;

-- The bound on the id, which sorts by time, keeps the scan off the runs that are too young.
-- name: PruneRuns :execrows
DELETE FROM runs WHERE runs.run_id = ANY (ARRAY(
    SELECT old.run_id FROM runs old
    WHERE old.run_id < @before_id AND old.finished_at < @before::timestamptz
      AND NOT EXISTS (SELECT FROM queue WHERE queue.run_id = old.run_id)
    ORDER BY old.run_id LIMIT @batch FOR UPDATE SKIP LOCKED));
