-- name: PutCluster :exec
INSERT INTO clusters (cluster_id, record, sealed) VALUES (@cluster_id, @record, @sealed)
ON CONFLICT (cluster_id) DO UPDATE SET record = excluded.record, sealed = excluded.sealed;

-- name: SealedCluster :one
SELECT sealed FROM clusters WHERE cluster_id = @cluster_id;

-- name: LockCluster :one
SELECT record, clock_timestamp()::timestamptz AS now FROM clusters WHERE cluster_id = @cluster_id FOR NO KEY UPDATE;

-- name: UpdateClusterRecord :exec
UPDATE clusters SET record = @record WHERE cluster_id = @cluster_id;
