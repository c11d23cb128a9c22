-- name: PutProfile :exec
INSERT INTO boot.profiles (profile_id, record, role, machine_id) VALUES (@profile_id, @record, @role, @machine_id)
ON CONFLICT (profile_id) DO UPDATE SET record = excluded.record, role = excluded.role, machine_id = excluded.machine_id;

-- name: ProfileFor :one
SELECT record FROM boot.profiles WHERE role = @role AND machine_id = @machine_id;

-- name: ProfileIDs :many
SELECT profile_id FROM boot.profiles;

-- name: ProfileUser :one
SELECT m.machine_id FROM boot.profiles p, machines m
WHERE p.profile_id = @profile_id AND m.phase <> 'RETIRED'
  AND (m.machine_id = p.machine_id OR (p.role <> '' AND m.labels ->> 'role' = p.role))
LIMIT 1;

-- One row for each id, in order; NULL where there is no such profile.
-- name: ProfilesByID :many
SELECT (SELECT record FROM boot.profiles WHERE profile_id = wanted.id) AS record
FROM unnest(@profile_ids::text[]) WITH ORDINALITY AS wanted (id, position)
ORDER BY position;

-- name: DeleteProfileOfMachine :many
DELETE FROM boot.profiles WHERE role = '' AND machine_id = @machine_id RETURNING profile_id;

-- Two tenants must not both find an id free.
-- name: LockProfileID :exec
SELECT pg_advisory_xact_lock(hashtext('metalrun profile'), hashtext(@profile_id));
