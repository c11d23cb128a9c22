-- name: InsertEvents :exec
INSERT INTO event_outbox (actor, type, resource_id, machine_id, run_id, customer_id, boot, record)
SELECT unnest(@actors::text[]), unnest(@types::text[]), unnest(@resource_ids::text[]), unnest(@machine_ids::text[]),
       unnest(@run_ids::text[]), unnest(@customer_ids::text[]), unnest(@boots::boolean[]), unnest(@records::bytea[]);

-- name: RelayEvents :one
SELECT relay_events(@batch::integer)::integer;

-- name: EventHead :one
SELECT seq, boot_revision, boot_stamp, pruned_through FROM event_head;

-- The reads of the log stop at a count, and after the event that passes a size.
-- name: ReadEvents :many
SELECT seq, ts, boot, record FROM (
    SELECT seq, ts, boot, record, sum(octet_length(record)) OVER (ORDER BY seq ROWS UNBOUNDED PRECEDING) - octet_length(record) AS bytes_before
    FROM events WHERE seq > @after_seq AND seq <= @through_seq ORDER BY seq LIMIT @batch
) AS next WHERE bytes_before < @max_bytes::bigint ORDER BY seq;

-- name: ReadEventsOfCustomer :many
SELECT seq, ts, boot, record FROM (
    SELECT seq, ts, boot, record, sum(octet_length(record)) OVER (ORDER BY seq ROWS UNBOUNDED PRECEDING) - octet_length(record) AS bytes_before
    FROM events WHERE customer_id = @customer_id AND customer_id <> '' AND seq > @after_seq AND seq <= @through_seq ORDER BY seq LIMIT @batch
) AS next WHERE bytes_before < @max_bytes::bigint ORDER BY seq;

-- The latest snapshot, as of a point in the log, of every run that may have been active then: one that
-- is queued now or has changed since.
-- name: RunsAsOf :many
SELECT e.seq, e.ts, e.boot, e.record
FROM (
    SELECT queue.run_id FROM queue
    UNION SELECT event_outbox.run_id FROM event_outbox
    UNION SELECT later.run_id FROM events later WHERE later.seq > @as_of::bigint
) AS candidate
JOIN LATERAL (
    -- As a range in this order, it can only be read from events_run. A plan made while the log was empty
    -- would otherwise walk the whole log for each run.
    SELECT own.seq, own.ts, own.boot, own.record, own.customer_id FROM events own
    WHERE own.run_id >= candidate.run_id AND own.run_id <= candidate.run_id AND own.run_id <> '' AND own.seq <= @as_of::bigint
      AND own.type LIKE 'run.%' AND own.type <> 'run.output'
    ORDER BY own.run_id DESC, own.seq DESC LIMIT 1
) AS e ON true
WHERE e.seq > @after_seq::bigint AND @customer_id::text IN ('', e.customer_id)
ORDER BY e.seq;

-- name: Sightings :many
SELECT seq, ts, boot, record FROM events
WHERE machine_id = @machine_id AND machine_id <> '' AND type = 'boot.fetched' AND ts >= @since
ORDER BY seq DESC LIMIT 100;

-- Deletes from the old end only, so that the log has no holes, and stops at an event of a queued run
-- or one that has yet to be delivered.
-- name: PruneEvents :execrows
WITH oldest AS (
    SELECT e.seq, bool_and(e.ts < @before::timestamptz AND NOT EXISTS (SELECT FROM queue WHERE queue.run_id = e.run_id)
                           AND NOT EXISTS (SELECT FROM deliveries WHERE deliveries.seq < e.seq))
                  OVER (ORDER BY e.seq) AS expired
    FROM (SELECT events.seq, events.ts, events.run_id FROM events ORDER BY events.seq LIMIT @batch) e
), head AS (
    UPDATE event_head SET pruned_through = greatest(pruned_through, (SELECT max(oldest.seq) FROM oldest WHERE expired))
    WHERE EXISTS (SELECT FROM oldest WHERE expired)
    RETURNING pruned_through
)
DELETE FROM events WHERE events.seq <= (SELECT pruned_through FROM head);

-- name: Now :one
SELECT clock_timestamp()::timestamptz;

-- name: EventsOfResource :many
SELECT seq, ts, boot, record FROM (
    SELECT seq, ts, boot, record, sum(octet_length(record)) OVER (ORDER BY seq ROWS UNBOUNDED PRECEDING) - octet_length(record) AS bytes_before
    FROM events WHERE resource_id = @resource_id AND resource_id <> machine_id AND resource_id <> run_id AND starts_with(type, @type_prefix::text)
      AND seq > @after_seq ORDER BY seq LIMIT @batch
) AS next WHERE bytes_before < @max_bytes::bigint ORDER BY seq;
