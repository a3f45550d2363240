-- Beds whose smoothed moisture is low. The pump's mote receives the bed's number directly, not from the base.
SELECT crop, AVG(EXPAVG(0.2, moisture)) AS moisture, MAX(temperature) AS warmest
FROM sensors
WHERE crop IS NOT NULL
GROUP BY crop
HAVING moisture < CASE crop WHEN 'basil' THEN 40 ELSE 33 END
OUTPUT ACTION water(CASE crop WHEN 'tomato' THEN 1 WHEN 'pepper' THEN 2 ELSE 3 END) AT 'pump'
SAMPLE PERIOD 5 min;
