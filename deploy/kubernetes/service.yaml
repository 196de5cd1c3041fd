# A connection stays with one pod, so an access point does too until that pod goes, or hangs
# up because it is not ready.
apiVersion: v1
kind: Service
metadata:
  name: aoisched
  labels:
    app.kubernetes.io/name: aoisched
spec:
  selector:
    app.kubernetes.io/name: aoisched
  ports:
    - { name: grpc, port: 50051, targetPort: grpc }
