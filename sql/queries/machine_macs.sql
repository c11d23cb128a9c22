-- name: TakeMacs :exec
INSERT INTO machine_macs (mac, machine_id) SELECT unnest(@macs::text[]), unnest(@machine_ids::text[]);

-- name: FreeMacs :exec
DELETE FROM machine_macs WHERE mac = ANY (@macs::text[]) AND machine_id = @machine_id;

-- name: MacOwners :many
SELECT mac, machine_id FROM machine_macs WHERE mac = ANY (@macs::text[]);
