-- The warm rooms below the top floor. The motes of floor 4 take no samples; they may still relay.
SELECT floor, room, AVG(temperature) AS mean, MAX(temperature) AS warmest, COUNT(temperature) AS motes
FROM sensors
WHERE floor < 4
GROUP BY floor, room
HAVING AVG(temperature) > 20
SAMPLE PERIOD 30 s;
