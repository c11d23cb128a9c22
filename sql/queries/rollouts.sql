-- name: InsertRollout :exec
INSERT INTO rollouts (rollout_id, record, request_id, request, type, plan_id, phase, created_at, customer_id)
VALUES (@rollout_id, @record, @request_id, @request, @type, @plan_id, 'RUNNING', @created_at, @customer_id);

-- name: InsertRolloutMachines :exec
INSERT INTO rollout_machines (rollout_id, machine_id, group_name, hand_overs)
SELECT @rollout_id, unnest(@machine_ids::text[]), unnest(@groups::text[]), unnest(@hand_overs::integer[]);

-- name: RolloutByRequest :one
SELECT record, request FROM rollouts WHERE customer_id = @customer_id AND request_id = @request_id;

-- name: UnfinishedRollouts :many
SELECT record FROM rollouts WHERE finished_at IS NULL;

-- name: CustomersWithRollouts :many
SELECT DISTINCT customer_id FROM rollouts WHERE finished_at IS NULL;

-- name: RolloutsToAdvance :many
SELECT rollout_id FROM rollouts
WHERE customer_id = @customer_id AND finished_at IS NULL
  AND (phase <> 'PAUSED' OR EXISTS (SELECT FROM rollout_machines member WHERE member.rollout_id = rollouts.rollout_id AND state = 'RUNNING'))
ORDER BY rollout_id;

-- name: CountUnfinishedRollouts :one
SELECT count(*) FROM rollouts WHERE customer_id = @customer_id AND finished_at IS NULL;

-- Rollouts may share machines, so one at a time counts those that are down and takes more.
-- name: LockBudgets :exec
SELECT pg_advisory_xact_lock(hashtext('metalrun rollouts'));

-- name: LockRollout :one
SELECT record, clock_timestamp()::timestamptz AS now FROM rollouts WHERE rollout_id = @rollout_id FOR NO KEY UPDATE;

-- name: UpdateRollout :exec
UPDATE rollouts SET record = @record, phase = @phase, finished_at = @finished_at WHERE rollout_id = @rollout_id;

-- Returns the new state of each machine whose run has ended.
-- name: CollectRolloutRuns :many
UPDATE rollout_machines member
SET state = CASE WHEN (SELECT phase FROM runs WHERE runs.run_id = member.run_id) = 'SUCCEEDED' THEN 'SUCCEEDED' ELSE 'FAILED' END
WHERE member.rollout_id = @rollout_id AND member.state = 'RUNNING'
  AND coalesce((SELECT finished_at IS NOT NULL FROM runs WHERE runs.run_id = member.run_id), true)
RETURNING member.state;

-- name: RolloutRunsUnderWay :many
SELECT run_id FROM rollout_machines WHERE rollout_id = @rollout_id AND state = 'RUNNING';

-- name: RolloutGroup :one
SELECT least(
    (SELECT min(a.group_name) FROM rollout_machines a WHERE a.rollout_id = @rollout_id AND a.state = 'WAITING'),
    (SELECT min(b.group_name) FROM rollout_machines b WHERE b.rollout_id = @rollout_id AND b.state = 'RUNNING'))::text;

-- The machines that are down, or that the rollout still takes for down. One that it has sent to RMA or switched off is meant to be,
-- and one that was handed over is no longer its concern.
-- name: RolloutMachinesDown :many
SELECT member.machine_id, member.hand_overs, member.state, member.group_name, (machines.active_run_id <> '')::boolean AS busy
FROM rollout_machines member JOIN machines USING (machine_id)
WHERE member.rollout_id = @rollout_id AND (machines.down OR member.state = 'RUNNING')
  AND NOT (member.state = 'SUCCEEDED' AND (machines.phase = 'RMA' OR @switches_off::boolean))
  AND member.hand_overs = machines.hand_overs
ORDER BY member.machine_id;

-- name: RolloutMachinesUp :many
SELECT member.machine_id, member.hand_overs FROM rollout_machines member
WHERE member.rollout_id = @rollout_id AND member.state = 'WAITING' AND member.group_name = @group_name
  AND NOT (SELECT down AND machines.hand_overs = member.hand_overs FROM machines WHERE machines.machine_id = member.machine_id)
ORDER BY member.machine_id LIMIT @batch;

-- name: UpdateRolloutMachine :exec
UPDATE rollout_machines SET state = @state, run_id = @run_id, message = @message WHERE rollout_id = @rollout_id AND machine_id = @machine_id;

-- name: PruneRollouts :exec
DELETE FROM rollouts WHERE finished_at < @before::timestamptz;

-- name: FailWaitingMember :many
UPDATE rollout_machines SET state = 'FAILED', message = @message WHERE rollout_id = @rollout_id AND machine_id = @machine_id AND state = 'WAITING'
RETURNING machine_id;
