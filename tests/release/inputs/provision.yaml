max_mean_distance: 25

site_defaults: {storage_cost: 0.08, serving_cost: 0.35}
sites:
  ams: {capacity: 4000, startup_cost: 900, serving_cost: 0.25}
  fra: {capacity: 3000, startup_cost: 750, serving_cost: 0.3}
  mrs: {capacity: 1500, startup_cost: 450}
  iad: {capacity: 4000, startup_cost: 1000, serving_cost: 0.3}
  dfw: {capacity: 2000, startup_cost: 550}
  sjc: {capacity: 2500, startup_cost: 1100, storage_cost: 0.12, serving_cost: 0.45}

objects:
  packages: {size: 2400}
  installers: {size: 600, max_mean_distance: 45}
  security-updates: {size: 150, max_mean_distance: 18}
  archive: {size: 9000, max_mean_distance: 70}

customers:
  london:
    distances: {ams: 7, fra: 12, mrs: 17, iad: 78, dfw: 112, sjc: 135}
    demand: {packages: 900, installers: 120, security-updates: 380, archive: 12}
  warsaw:
    distances: {ams: 22, fra: 17, mrs: 32, iad: 108, dfw: 136, sjc: 160}
    demand: {packages: 520, installers: 90, security-updates: 200, archive: 5}
  madrid:
    distances: {ams: 28, fra: 27, mrs: 14, iad: 92, dfw: 122, sjc: 152}
    demand: {packages: 380, installers: 70, security-updates: 150, archive: 3}
  new-york:
    distances: {iad: 7, dfw: 36, sjc: 66, ams: 80, fra: 86}
    demand: {packages: 1100, installers: 150, security-updates: 460, archive: 15}
  chicago:
    distances: {iad: 17, dfw: 21, sjc: 48, ams: 96, fra: 102}
    demand: {packages: 600, installers: 80, security-updates: 240, archive: 6}
  los-angeles:
    distances: {sjc: 9, dfw: 32, iad: 58, ams: 138}
    demand: {packages: 700, installers: 110, security-updates: 260, archive: 8}
