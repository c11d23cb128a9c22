-- name: SetLaunchOffer :execrows
UPDATE edges SET launch_offer = @launch_offer WHERE edge_id = @edge_id;

-- name: LiveLaunchOffers :many
SELECT launch_offer FROM edges WHERE live_until > clock_timestamp() AND launch_offer IS NOT NULL ORDER BY edge_id;
