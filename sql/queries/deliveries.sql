-- name: PutWebhook :exec
INSERT INTO webhooks (webhook_id, record, sealed) VALUES (@webhook_id, @record, @sealed)
ON CONFLICT (webhook_id) DO UPDATE SET record = excluded.record, sealed = excluded.sealed;

-- name: BeginDelivery :exec
INSERT INTO deliveries (name, seq) SELECT @name, seq FROM event_head ON CONFLICT DO NOTHING;

-- name: DeliveredThrough :one
SELECT seq FROM deliveries WHERE name = @name;

-- name: AdvanceDelivery :exec
UPDATE deliveries SET seq = @seq, last_error = @last_error WHERE name = @name AND seq <= @seq;

-- name: EndDelivery :exec
DELETE FROM deliveries WHERE name = @name;
