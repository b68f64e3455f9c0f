-- Frequency capping: a campaign pays for at most three impressions to each user.
-- Run: resettable-sql -f sql/frequency_capping.sql [--engine sqlite]

CREATE STREAM impressions (campaign TEXT, user_id TEXT, shown INTEGER);

CREATE MATERIALIZED VIEW delivery AS
  SELECT campaign,
         robust_card_sketch(user_id) AS reach,
         robust_sum_sketch(user_id, shown) AS served,
         robust_concave_sketch(user_id, shown, 'cap(3)') AS billable
  FROM impressions GROUP BY campaign;

-- The cap applies to a user's total over all inserts: ana's 2 + 2 boots count as 3.
INSERT INTO impressions VALUES ('boots', 'ana', 2), ('boots', 'ben', 1), ('tents', 'ana', 1);
INSERT INTO impressions VALUES ('boots', 'ana', 2), ('boots', 'bot-7', 500), ('tents', 'cy', 5);

SELECT campaign, reach_estimate, served_estimate, billable_estimate
FROM delivery_estimates ORDER BY campaign;

-- Take out the bots, and start one user's count again in one campaign.
DELETE FROM impressions WHERE user_id LIKE 'bot-%';
DELETE FROM impressions WHERE campaign = 'tents' AND user_id = 'cy';
INSERT INTO impressions VALUES ('tents', 'cy', 1);

SELECT campaign, reach_estimate, served_estimate, billable_estimate
FROM delivery_estimates ORDER BY campaign;
