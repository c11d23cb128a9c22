-- name: ProbeSoon :exec
INSERT INTO probes (machine_id) SELECT unnest(@machine_ids::text[]) ON CONFLICT (machine_id) DO UPDATE SET due_at = now();

-- name: StopProbing :exec
DELETE FROM probes WHERE machine_id = @machine_id;

-- Moving the due time is the claim. The jitter spreads out machines that were registered together.
-- name: ClaimProbes :many
WITH claimed AS (
    UPDATE probes SET due_at = now() + make_interval(secs => sqlc.arg(interval_seconds)::float8 * (0.9 + random() / 5))
    WHERE probes.machine_id = ANY (ARRAY(
        SELECT p.machine_id FROM probes p WHERE p.due_at <= now() ORDER BY p.due_at LIMIT @batch FOR UPDATE SKIP LOCKED))
    RETURNING probes.machine_id
)
SELECT record FROM claimed JOIN machines USING (machine_id);
