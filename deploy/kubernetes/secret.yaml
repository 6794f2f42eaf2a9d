# A template: deploy/README.md shows how to fill it in. lendfs refuses the placeholder as too short.
apiVersion: v1
kind: Secret
metadata:
  name: lendfs
  namespace: lendfs
stringData:
  secret: "CHANGE-ME"
