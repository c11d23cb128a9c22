-- name: PutBootEntries :exec
INSERT INTO boot.entries (machine_id, record) SELECT unnest(@machine_ids::text[]), unnest(@records::bytea[])
ON CONFLICT (machine_id) DO UPDATE SET record = excluded.record;

-- name: DeleteBootEntry :exec
DELETE FROM boot.entries WHERE machine_id = @machine_id;

-- name: SetInstallerToken :exec
UPDATE boot.entries SET installer_token = @installer_token WHERE machine_id = @machine_id;

-- name: BootEntriesAfter :many
SELECT * FROM boot.entries WHERE machine_id > @after_id ORDER BY machine_id LIMIT @batch;

-- name: BootEntriesByID :many
SELECT * FROM boot.entries WHERE machine_id = ANY (@machine_ids::text[]);

-- name: BootEntryByMac :one
SELECT e.* FROM boot.entries e JOIN machine_macs m ON m.machine_id = e.machine_id WHERE m.mac = @mac;

-- name: IsBootPosition :one
SELECT is_boot_position(@revision::bigint, @stamp::timestamptz)::boolean;

-- name: BootChangesBetween :many
SELECT DISTINCT split_part(type, '.', 1)::text AS domain, resource_id
FROM events WHERE boot AND seq > @after_seq AND seq <= @through_seq;
