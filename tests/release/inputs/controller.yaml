contents:
  video: {replica_capacity: 100}
sites:
  ams: {max_replicas: 60}
  fra: {max_replicas: 60}
access_nodes:
  paris: {distances: {ams: 5, fra: 40}}
  warsaw: {distances: {ams: 40, fra: 5}}
