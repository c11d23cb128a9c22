-- Every transaction that touches a machine, its run or its installer takes this lock first.
-- name: LockMachines :exec
SELECT FROM machines WHERE machine_id = ANY (@machine_ids::text[]) ORDER BY machine_id FOR NO KEY UPDATE;

-- One row for each id, in order; the record is NULL where there is no such machine. It locks again, because a
-- machine may have been added since LockMachines.
-- name: ReadMachines :many
SELECT (SELECT record FROM machines WHERE machine_id = wanted.id FOR NO KEY UPDATE) AS record, clock_timestamp()::timestamptz AS now
FROM unnest(@machine_ids::text[]) WITH ORDINALITY AS wanted (id, position)
ORDER BY position;

-- name: InsertMachines :exec
INSERT INTO machines (machine_id, record, phase, effective_state, active_run_id, labels, spec, conditions, customer_id, cluster_id, uses, created_at, updated_at)
SELECT unnest(@machine_ids::text[]), unnest(@records::bytea[]), 'FACTORY_READY', 'FACTORY_READY', '', unnest(@labels::jsonb[]), unnest(@specs::jsonb[]), '{}',
       unnest(@customer_ids::text[]), unnest(@cluster_ids::text[]), string_to_array(unnest(@uses::text[]), ' '), unnest(@times::timestamptz[]), unnest(@times::timestamptz[]);

-- name: UpdateMachineSpec :exec
UPDATE machines SET labels = @labels, spec = @spec, customer_id = @customer_id, hand_overs = @hand_overs, uses = @uses WHERE machine_id = @machine_id;

-- name: UpdateMachines :exec
UPDATE machines
SET record = new.record, phase = new.phase, effective_state = new.effective_state, active_run_id = new.active_run_id,
    conditions = new.conditions, cluster_id = new.cluster_id, down = new.down, power_state = new.power_state, updated_at = new.updated_at
FROM (SELECT unnest(@machine_ids::text[]) AS id, unnest(@records::bytea[]) AS record, unnest(@phases::text[]) AS phase,
             unnest(@effective_states::text[]) AS effective_state, unnest(@active_run_ids::text[]) AS active_run_id, unnest(@conditions::jsonb[]) AS conditions,
             unnest(@cluster_ids::text[]) AS cluster_id, unnest(@downs::boolean[]) AS down,
             unnest(@power_states::text[]) AS power_state, unnest(@times::timestamptz[]) AS updated_at) AS new
WHERE machine_id = new.id;

-- name: FindUser :one
SELECT ('machine ' || machine_id)::text AS name FROM machines WHERE @ref::text = ANY (machines.uses) AND phase <> 'RETIRED'
UNION ALL
SELECT 'run ' || run_id FROM queue WHERE @ref::text = ANY (queue.uses)
UNION ALL
SELECT 'rollout ' || rollout_id FROM rollouts JOIN plans USING (plan_id) WHERE finished_at IS NULL AND @ref::text = ANY (plans.uses)
UNION ALL
SELECT 'plan ' || plan_id FROM plans WHERE @ref::text = ANY (plans.uses) AND NOT @ignore_plans::boolean
LIMIT 1;

-- name: CustomersOf :many
SELECT machine_id, customer_id FROM machines WHERE machine_id = ANY (@machine_ids::text[]) AND customer_id <> '';

-- The edits that a customer's API tokens, or anyone else, have made to a machine that such a token has edited.
-- name: EditsOfMachine :many
WITH edits AS (
    SELECT seq, record, actor IN (SELECT 'token:' || name FROM tokens WHERE tokens.customer_id = @customer_id) AS by_tenant
    FROM events WHERE events.machine_id = @machine_id AND events.machine_id <> '' AND type = 'machine.updated' AND events.customer_id = @customer_id
)
SELECT record, by_tenant::boolean FROM edits WHERE seq >= (SELECT min(seq) FROM edits WHERE by_tenant) ORDER BY seq;
