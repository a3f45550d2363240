-- One activity level every five minutes, from samples taken every ten seconds. The weights are made up.
SELECT 4 * tremor.level + vents.gas_rise / 20 + vents.heat / 50 + air.unrest / 10 + field.unrest / 15 AS activity,
       tremor.level AS tremor
FROM (SELECT AVG(WINMAX(5 min, 5 min, vibration)) AS level
      FROM sensors WHERE site IN ('rim', 'flank')) AS tremor,
     (SELECT MAX(WINAVG(5 min, 5 min, gas) - WINAVG(30 min, 5 min, gas)) AS gas_rise,
             MAX(WINAVG(5 min, 5 min, temperature)) AS heat
      FROM sensors WHERE site = 'vent') AS vents,
     (SELECT AVG(WINSTDDEV(5 min, 5 min, pressure)) AS unrest
      FROM sensors WHERE site = 'rim') AS air,
     (SELECT WINSTDDEV(5 min, 5 min, magnetism) AS unrest
      FROM sensors WHERE nodeid = 'flank2') AS field
SAMPLE PERIOD 10 s;
