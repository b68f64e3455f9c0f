-- A dashboard: users and payers by region and in all, a rolling week, and who is active now.
-- Run: resettable-sql -f sql/dashboard.sql [--engine sqlite]

CREATE TABLE regions (country TEXT, region TEXT);
INSERT INTO regions VALUES ('DE', 'Europe'), ('FR', 'Europe'), ('JP', 'Asia');

-- Each week to report, by its first and last day. Weeks may overlap.
CREATE TABLE weeks (first_day DATE, last_day DATE);
INSERT INTO weeks VALUES
  ('2026-03-01', '2026-03-07'), ('2026-03-02', '2026-03-08'), ('2026-03-03', '2026-03-09');

CREATE STREAM visits (user_id BIGINT, country TEXT, paid BOOLEAN, day DATE, WATERMARK FOR day AS day);

-- Sketches do not merge, so the view keeps the total too.
CREATE MATERIALIZED VIEW kpi AS
  SELECT grouping(r.region) AS is_total, r.region,
         robust_card_sketch(v.user_id) AS users,
         robust_card_sketch(v.user_id) FILTER (WHERE v.paid) AS payers
  FROM visits AS v LEFT JOIN regions AS r USING (country)
  GROUP BY ROLLUP (r.region);

-- A visit counts in each week that holds its day.
CREATE MATERIALIZED VIEW weekly AS
  SELECT w.last_day, robust_card_sketch(v.user_id) AS users
  FROM visits AS v JOIN weeks AS w ON v.day BETWEEN w.first_day AND w.last_day
  GROUP BY w.last_day;

INSERT INTO visits VALUES
  (1, 'DE', true, '2026-03-01'), (2, 'FR', false, '2026-03-01'), (3, 'JP', true, '2026-03-02'),
  (4, 'BR', false, '2026-03-05'), (1, 'JP', false, '2026-03-08'), (5, 'DE', true, '2026-03-09');

-- User 1 is in two regions, and once in the total. Brazil has no region, which is not the total.
SELECT is_total, region, users_estimate, payers_estimate FROM kpi_estimates
ORDER BY is_total, region NULLS LAST;

SELECT last_day, users_estimate FROM weekly_estimates ORDER BY last_day;

-- User 3 asks to be erased, and leaves every figure.
DELETE FROM visits WHERE user_id = 3;

SELECT last_day, users_estimate FROM weekly_estimates ORDER BY last_day;

-- Slide one view to the last seven days. User 1 came back, and so still counts, but not as a payer.
DELETE FROM kpi WHERE day < '2026-03-03';

SELECT is_total, region, users_estimate, payers_estimate FROM kpi_estimates
ORDER BY is_total, region NULLS LAST;
