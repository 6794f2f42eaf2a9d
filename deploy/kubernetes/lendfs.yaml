# lendfs on every node, over the host's /mnt/data. Change the image, and the two paths under /mnt.
apiVersion: v1
kind: Namespace
metadata:
  name: lendfs
  labels:
    pod-security.kubernetes.io/enforce: privileged
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: lendfs
  namespace: lendfs
data:
  lendfs.conf: |
    [peers]
    # The headless service, which stands for every pod.
    pool = lendfs.lendfs.svc:7411

    [node]
    secret_file = /etc/lendfs-secret/secret
    lend = 25%

    [cache]
    # Remove this unless the directory is the same shared storage on every node.
    volume = data
---
apiVersion: v1
kind: Service
metadata:
  name: lendfs
  namespace: lendfs
spec:
  clusterIP: None
  # A pod that fails a probe for a moment should not make all others move their pages.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: lendfs
  ports:
    - name: peers
      port: 7411
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: lendfs
  namespace: lendfs
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: lendfs
  # A restart breaks the files that are open in the mount: drain the node, then delete the pod.
  updateStrategy:
    type: OnDelete
  template:
    metadata:
      labels:
        app.kubernetes.io/name: lendfs
    spec:
      # For RDMA, and for an address that outlasts the pod.
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      # To see each reader's groups and memory cgroup.
      hostPID: true
      # The last to be evicted or killed for memory.
      priorityClassName: system-node-critical
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 90
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
        - operator: Exists
      containers:
        - name: lendfs
          image: lendfs:0.2.0
          args: ["-o", "listen=$(POD_IP)", "/mnt/data"]
          env:
            - name: POD_IP
              valueFrom:
                fieldRef:
                  fieldPath: status.podIP
          ports:
            - name: peers
              containerPort: 7411
          securityContext:
            privileged: true
          # No memory limit: `lend` would be a share of that, and not of the node.
          resources:
            requests:
              cpu: 250m
              memory: 256Mi
          readinessProbe:
            exec:
              command: ["lendfsctl", "stats"]
            timeoutSeconds: 5
          lifecycle:
            preStop:
              exec:
                command: ["lendfsctl", "drain", "--timeout", "60"]
          volumeMounts:
            - name: config
              mountPath: /etc/lendfs
              readOnly: true
            - name: secret
              mountPath: /etc/lendfs-secret
              readOnly: true
            - name: storage
              mountPath: /mnt
              mountPropagation: Bidirectional
      volumes:
        - name: config
          configMap:
            name: lendfs
        - name: secret
          secret:
            secretName: lendfs
            defaultMode: 0400
        # The directory above the data: after a kill, the next pod must be able to start in order
        # to clear the dead mount.
        - name: storage
          hostPath:
            path: /mnt
            type: Directory
