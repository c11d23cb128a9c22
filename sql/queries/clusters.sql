-- name: PutCluster :exec
INSERT INTO clusters (cluster_id, record, sealed, customer_id) VALUES (@cluster_id, @record, @sealed, @customer_id)
ON CONFLICT (cluster_id) DO UPDATE SET record = excluded.record, sealed = excluded.sealed, customer_id = excluded.customer_id;

-- name: ClusterCustomer :one
SELECT customer_id FROM clusters WHERE cluster_id = @cluster_id;

-- name: LockCluster :one
SELECT record, clock_timestamp()::timestamptz AS now FROM clusters WHERE cluster_id = @cluster_id FOR NO KEY UPDATE;

-- name: UpdateClusterRecord :exec
UPDATE clusters SET record = @record WHERE cluster_id = @cluster_id;
