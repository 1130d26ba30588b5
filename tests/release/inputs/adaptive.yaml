origin: hub

renditions:  # Mbit/s, and the share of the price that each earns
  2160p: {bitrate: 16, quality: 1}
  1080p: {bitrate: 6, quality: 0.85}
  720p: {bitrate: 3, quality: 0.7}
  480p: {bitrate: 1.2, quality: 0.45}

transcodes:  # from, to, and the cost for a minute of one play
  - [2160p, 1080p, 0.002]
  - [1080p, 720p, 0.0005]
  - [1080p, 480p, 0.0003]
  - [720p, 480p, 0.0002]

devices:
  tv: {share: 45}
  laptop: {share: 20, max_bitrate: 6, quality: {1080p: 1, 720p: 0.85}}
  phone: {share: 35, max_bitrate: 3, quality: {720p: 1, 480p: 0.8}}

objects:
  premiere: {minutes: 128, price: 2.5}
  drama-1: {minutes: 52, price: 0.6}
  drama-2: {minutes: 49, price: 0.6}
  cartoon: {minutes: 22, price: 0.15, masters: [1080p, 720p, 480p]}
  documentary: {minutes: 88, price: 0.4}
  classic: {minutes: 104, price: 0.3, masters: [1080p]}

sites:  # GB
  ams: {storage: 40}
  fra: {storage: 30, transcode_factor: 0.8}
  mad: {storage: 12, transcode_factor: null}

links:  # euros a GB
  - [hub, ams, 0.04]
  - [hub, fra, 0.045]
  - [ams, fra, 0.008]
  - [fra, mad, 0.02]

clients:
  london:
    distances: {ams: 0.004}
    demand: {premiere: 9, drama-1: 6, drama-2: 4, cartoon: 5, documentary: 1.5, classic: 0.6}
  warsaw:
    distances: {fra: 0.005, ams: 0.009}
    demand: {premiere: 4, drama-1: 3, drama-2: 2.5, cartoon: 3, documentary: 0.4, classic: 0.8}
  madrid:
    distances: {mad: 0.002}
    devices: {tv: 30, phone: 70}
    demand: {premiere: 5, drama-1: 2, drama-2: 1, cartoon: 4, documentary: 0.5, classic: 0.3}
