-- Every transaction that touches a machine, its run or its installer takes this lock first.
-- name: LockMachines :exec
SELECT FROM machines WHERE machine_id = ANY (@machine_ids::text[]) ORDER BY machine_id FOR NO KEY UPDATE;

-- One row for each id, in order; the record is NULL where there is no such machine.
-- name: ReadMachines :many
SELECT (SELECT record FROM machines WHERE machine_id = wanted.id) AS record, clock_timestamp()::timestamptz AS now
FROM unnest(@machine_ids::text[]) WITH ORDINALITY AS wanted (id, position)
ORDER BY position;

-- name: InsertMachine :exec
INSERT INTO machines (machine_id, record, phase, effective_state, active_run_id, labels, spec, conditions, customer_id, cluster_id, uses, created_at, updated_at)
VALUES (@machine_id, @record, @phase, @effective_state, '', @labels, @spec, '{}', @customer_id, @cluster_id, @uses, @created_at, @created_at);

-- name: UpdateMachineSpec :exec
UPDATE machines SET labels = @labels, spec = @spec, customer_id = @customer_id, uses = @uses WHERE machine_id = @machine_id;

-- name: UpdateMachineStatus :exec
UPDATE machines
SET record = @record, phase = @phase, effective_state = @effective_state, active_run_id = @active_run_id,
    conditions = @conditions, cluster_id = @cluster_id, down = @down, updated_at = @updated_at
WHERE machine_id = @machine_id;

-- name: FindUser :one
SELECT ('machine ' || machine_id)::text AS name FROM machines WHERE @ref::text = ANY (machines.uses) AND phase <> 'RETIRED'
UNION ALL
SELECT 'run ' || run_id FROM queue WHERE @ref::text = ANY (queue.uses)
UNION ALL
SELECT 'plan ' || plan_id FROM plans WHERE @ref::text = ANY (plans.uses) AND NOT @ignore_plans::boolean
LIMIT 1;

-- name: CustomersOf :many
SELECT machine_id, customer_id FROM machines WHERE machine_id = ANY (@machine_ids::text[]) AND customer_id <> '';
