-- name: InsertPlan :exec
INSERT INTO plans (plan_id, record, display_name, uses, customer_id) VALUES (@plan_id, @record, @display_name, @uses, @customer_id);

-- name: HoldPlan :one
SELECT record FROM plans WHERE plan_id = @plan_id FOR KEY SHARE;
