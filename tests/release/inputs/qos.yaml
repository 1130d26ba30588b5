origin: iad
service: aware  # blind: a request finds only the copies on its way to the origin
alpha: 0.5
update_rate: 8

node_defaults: {storage_cost: 800, max_distance: 30}
nodes:
  iad: {}
  nyc: {storage_cost: 1400, max_distance: 10}
  ord: {storage_cost: 900, max_distance: 20}
  dfw: {storage_cost: 600}
  sjc: {storage_cost: 1200}
  sea: {}
  lon: {storage_cost: 1300, max_distance: 10}
  ams: {}
  fra: {storage_cost: 900, max_distance: 10}
  mad: {storage_cost: 700, max_distance: 40}
  waw: {storage_cost: 500}
  tyo: {storage_cost: 1500, max_distance: 20}
  sin: {storage_cost: 1100, max_distance: 80}

links:
  - [iad, nyc, 7]
  - [iad, ord, 17]
  - [iad, dfw, 30]
  - [nyc, ord, 18]
  - [ord, sea, 42]
  - [dfw, sjc, 38]
  - [sjc, sea, 18]
  - [nyc, lon, 68]
  - [iad, mad, 82]
  - [lon, ams, 7]
  - [lon, mad, 27]
  - [ams, fra, 7]
  - [fra, waw, 17]
  - [sea, tyo, 84]
  - [tyo, sin, 68]
  - [fra, sin, 150]
