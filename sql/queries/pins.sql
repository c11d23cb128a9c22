-- name: SetPin :exec
INSERT INTO pins (peer, identity) VALUES (@peer, @identity)
ON CONFLICT (peer) DO UPDATE SET identity = excluded.identity, offered = '', pinned_at = now();

-- Pins the identity at first use, and otherwise notes it as offered.
-- name: OfferPin :one
INSERT INTO pins (peer, identity) VALUES (@peer, @identity)
ON CONFLICT (peer) DO UPDATE SET offered = CASE WHEN pins.identity = excluded.identity THEN pins.offered ELSE excluded.identity END
RETURNING *;

-- name: DeletePin :exec
DELETE FROM pins WHERE peer = @peer;
