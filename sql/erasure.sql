-- Erasure requests: count users without storing their visits, and still forget one who asks.
-- Run: resettable-sql -f sql/erasure.sql [--engine sqlite]

CREATE STREAM visits (user_id BIGINT, country TEXT, page TEXT);

CREATE MATERIALIZED VIEW reach AS
  SELECT country, robust_card_sketch(user_id) AS users FROM visits GROUP BY country;

INSERT INTO visits VALUES
  (1, 'DE', '/'), (1, 'DE', '/pricing'), (2, 'DE', '/'), (3, 'DE', '/docs'),
  (3, 'FR', '/docs'), (4, 'FR', '/'), (5, 'FR', '/'), (6, 'FR', '/pricing');

-- Three users in DE and four in FR. A sketch is exact until it passes its capacity.
SELECT country, robust_card_estimate(users) AS users FROM reach ORDER BY country;

-- User 1 leaves DE, and user 3 both countries. User 99 never came, which does no harm.
CREATE TABLE erasure_requests (user_id BIGINT);
INSERT INTO erasure_requests VALUES (1), (3), (99);
DELETE FROM visits WHERE user_id IN (SELECT user_id FROM erasure_requests);

SELECT country, robust_card_estimate(users) AS users FROM reach ORDER BY country;

-- A user who comes back is counted again.
INSERT INTO visits VALUES (1, 'DE', '/');

SELECT country, robust_card_estimate(users) AS users FROM reach ORDER BY country;
