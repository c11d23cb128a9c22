-- name: InsertLogs :exec
INSERT INTO run_logs (run_id, seq, record) SELECT unnest(@run_ids::text[]), unnest(@seqs::bigint[]), unnest(@records::bytea[]);

-- name: ReadLogs :many
SELECT seq, record FROM run_logs WHERE run_id = @run_id AND seq > @after_seq ORDER BY seq LIMIT @batch;

-- name: LogState :one
SELECT (finished_at IS NOT NULL)::boolean AS ended, customer_id,
       (SELECT coalesce(max(seq), 0) FROM run_logs WHERE run_logs.run_id = runs.run_id)::bigint AS last_seq
FROM runs WHERE runs.run_id = @run_id;
