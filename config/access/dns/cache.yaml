# Counts, at the site ams, the requests of one node's clients:
#
#   cdn-controller agent access --node paris --reporter ams --count-only --config cache.yaml

mqtt:
  host: broker.example.net

logs:
  files: [/var/log/nginx/paris.log]
  site: ams
  rules:
    - {prefix: /video/, content: video}
