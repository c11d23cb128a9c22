-- name: PutCluster :exec
INSERT INTO clusters (cluster_id, record, sealed) VALUES (@cluster_id, @record, @sealed)
ON CONFLICT (cluster_id) DO UPDATE SET record = excluded.record, sealed = excluded.sealed;
