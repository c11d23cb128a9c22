-- name: InsertScan :exec
INSERT INTO scans (scan_id, record, request_id, phase, created_at) VALUES (@scan_id, @record, @request_id, 'RUNNING', @created_at);

-- name: ScanByRequest :one
SELECT record FROM scans WHERE request_id = @request_id;

-- name: LockScan :one
SELECT record, clock_timestamp()::timestamptz AS now FROM scans WHERE scan_id = @scan_id FOR NO KEY UPDATE;

-- name: UpdateScan :exec
UPDATE scans SET record = @record, phase = @phase WHERE scan_id = @scan_id;

-- name: OldestRunningScan :one
SELECT record FROM scans WHERE phase = 'RUNNING' ORDER BY scan_id LIMIT 1;

-- name: PruneScans :exec
DELETE FROM scans WHERE phase <> 'RUNNING' AND created_at < @before;

-- The latest logins at a BMC, newest first.
-- name: LoginEvents :many
SELECT seq, ts, boot, record FROM events
WHERE resource_id = @bmc AND resource_id <> machine_id AND resource_id <> run_id AND starts_with(type, 'discovery.login_')
ORDER BY seq DESC LIMIT 100;
