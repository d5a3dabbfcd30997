# Generated from operator/src/api by `make crds`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: redshanks.redshank.io
spec:
  group: redshank.io
  names:
    kind: Redshank
    plural: redshanks
    singular: redshank
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.topology
      name: Topology
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Progressing")].reason
      name: State
      type: string
    - jsonPath: .status.version
      name: Version
      type: string
    - jsonPath: .status.primary
      name: Primary
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.conditions[?(@.type=="Progressing")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A deployment of Redshank, a Redis-compatible server. Clients connect to the Service of the same name.
        properties:
          spec:
            description: |-
              The deployment that is wanted. Settings, CPU and memory are changed live where that can be done; any other change that
              reaches a pod restarts it.
            properties:
              archive:
                description: |-
                  Keeps base snapshots and every write in a store, so that the data can be restored as it was at any instant. It can
                  be added and removed live. Removing it deletes no file.
                nullable: true
                properties:
                  baseEveryHours:
                    description: How often each shard gets a new base snapshot. A restore replays the writes since the last. Left out, it is 24.
                    format: int32
                    maximum: 720.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  destination:
                    description: Where to. The archive gets a folder of its own in there.
                    properties:
                      azure:
                        description: In Azure Blob Storage.
                        nullable: true
                        properties:
                          account:
                            description: The storage account.
                            maxLength: 24
                            pattern: ^[a-z0-9]+$
                            type: string
                          container:
                            description: The container, which must exist.
                            maxLength: 63
                            pattern: ^[-a-z0-9]+$
                            type: string
                          credentialsSecret:
                            description: |-
                              A Secret with AZURE_STORAGE_KEY or AZURE_STORAGE_SAS_TOKEN.
                              It may also have in ca.crt the authority of a private endpoint.
                            maxLength: 253
                            nullable: true
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                          endpoint:
                            description: A URL in place of https://ACCOUNT.blob.core.windows.net.
                            maxLength: 512
                            nullable: true
                            pattern: ^https?://[-.:\[\]a-zA-Z0-9]+(/[-._/a-zA-Z0-9]*)?$
                            type: string
                          path:
                            description: A folder or a file in the container.
                            maxLength: 512
                            nullable: true
                            pattern: ^[^\x00-\x1f\x7f]*$
                            type: string
                          serviceAccountName:
                            description: In place of that Secret, a ServiceAccount to which the cloud gives credentials.
                            maxLength: 253
                            nullable: true
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                        required:
                        - account
                        - container
                        type: object
                      gcs:
                        description: In Google Cloud Storage.
                        nullable: true
                        properties:
                          bucket:
                            description: The bucket, which must exist.
                            maxLength: 222
                            pattern: ^[-._a-z0-9]+$
                            type: string
                          credentialsSecret:
                            description: |-
                              A Secret with GOOGLE_SERVICE_ACCOUNT_KEY, the JSON key of a service account.
                              It may also have in ca.crt the authority of a private endpoint.
                            maxLength: 253
                            nullable: true
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                          endpoint:
                            description: A URL in place of https://storage.googleapis.com.
                            maxLength: 512
                            nullable: true
                            pattern: ^https?://[-.:\[\]a-zA-Z0-9]+(/[-._/a-zA-Z0-9]*)?$
                            type: string
                          path:
                            description: A folder or a file in the bucket.
                            maxLength: 512
                            nullable: true
                            pattern: ^[^\x00-\x1f\x7f]*$
                            type: string
                          serviceAccountName:
                            description: In place of that Secret, a ServiceAccount to which the cloud gives credentials.
                            maxLength: 253
                            nullable: true
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                        required:
                        - bucket
                        type: object
                      s3:
                        description: In S3, or in a store that is compatible with it.
                        nullable: true
                        properties:
                          bucket:
                            description: The bucket, which must exist.
                            maxLength: 255
                            pattern: ^[-._a-zA-Z0-9]+$
                            type: string
                          checksums:
                            description: Each upload carries a SHA-256 checksum, which a bucket with Object Lock needs and some stores refuse.
                            nullable: true
                            type: boolean
                          credentialsSecret:
                            description: |-
                              A Secret with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. It may also have AWS_SESSION_TOKEN, and in ca.crt the
                              authority of a private store.
                            maxLength: 253
                            nullable: true
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                          encryption:
                            description: How the store encrypts what is written. Left out, the bucket decides.
                            nullable: true
                            properties:
                              bucketKey:
                                description: For KMS, whether to use an S3 Bucket Key, which saves calls to KMS. Left out, the bucket decides.
                                nullable: true
                                type: boolean
                              kmsKeyId:
                                description: For KMS, the key's id, alias or ARN. Left out, it is the account's key for S3.
                                maxLength: 2048
                                nullable: true
                                pattern: ^[-:/_a-zA-Z0-9]+$
                                type: string
                              type:
                                description: |-
                                  AES256 is with the store's own keys, and KMS with a key of AWS KMS. CustomerKey is with AWS_SSE_CUSTOMER_KEY of
                                  credentialsSecret, 32 bytes in base64, without which the files cannot be read.
                                enum:
                                - AES256
                                - KMS
                                - CustomerKey
                                type: string
                            required:
                            - type
                            type: object
                          endpoint:
                            description: The URL of a store other than AWS, such as https://s3.example.com.
                            maxLength: 512
                            nullable: true
                            pattern: ^https?://[-.:\[\]a-zA-Z0-9]+(/[-._/a-zA-Z0-9]*)?$
                            type: string
                          path:
                            description: A folder or a file in the bucket.
                            maxLength: 512
                            nullable: true
                            pattern: ^[^\x00-\x1f\x7f]*$
                            type: string
                          region:
                            description: Left out, it is us-east-1.
                            maxLength: 64
                            nullable: true
                            pattern: ^[-a-zA-Z0-9]+$
                            type: string
                          serviceAccountName:
                            description: In place of that Secret, a ServiceAccount to which the cloud gives credentials.
                            maxLength: 253
                            nullable: true
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                          virtualHosted:
                            description: The bucket is part of the host name, and not of the path. An endpoint is still given without it.
                            nullable: true
                            type: boolean
                        required:
                        - bucket
                        type: object
                      volume:
                        description: On a volume.
                        nullable: true
                        properties:
                          claimName:
                            description: A PersistentVolumeClaim in this namespace.
                            maxLength: 253
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                          path:
                            description: A folder or a file on the volume.
                            maxLength: 512
                            nullable: true
                            pattern: ^[^\x00-\x1f\x7f]*$
                            type: string
                        required:
                        - claimName
                        type: object
                    type: object
                    x-kubernetes-validations:
                    - message: needs exactly one of s3, gcs, azure, volume
                      rule: '(has(self.s3) ? 1 : 0) + (has(self.gcs) ? 1 : 0) + (has(self.azure) ? 1 : 0) + (has(self.volume) ? 1 : 0) == 1'
                  keepDays:
                    description: How many days back can be restored. Left out, it is 7.
                    format: int32
                    maximum: 3650.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                required:
                - destination
                type: object
              auth:
                description: How clients authenticate. Left out, a password is generated into the Secret NAME-auth, key "password".
                nullable: true
                properties:
                  allowAnonymous:
                    description: Lets anyone who can reach the servers or the sentinels do anything, with no password.
                    nullable: true
                    type: boolean
                  passwordSecret:
                    description: An existing Secret in this namespace that holds the default user's password.
                    nullable: true
                    properties:
                      key:
                        default: password
                        description: The key in the Secret.
                        maxLength: 253
                        pattern: ^[-._a-zA-Z0-9]+$
                        type: string
                      name:
                        description: The Secret's name.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - name
                    type: object
                  rotationGraceSeconds:
                    description: How long a password goes on working after its Secret has got a new one. Left out, it is 3600.
                    format: int32
                    maximum: 31536000.0
                    minimum: 0.0
                    nullable: true
                    type: integer
                  users:
                    description: More users, each with a Secret NAME-connection-USER. They are added, changed and removed with no restart.
                    items:
                      properties:
                        name:
                          description: The name to log in with.
                          maxLength: 64
                          pattern: ^[a-zA-Z0-9][-._@a-zA-Z0-9]*$
                          type: string
                        passwordSecret:
                          description: An existing Secret in this namespace that holds its password.
                          properties:
                            key:
                              default: password
                              description: The key in the Secret.
                              maxLength: 253
                              pattern: ^[-._a-zA-Z0-9]+$
                              type: string
                            name:
                              description: The Secret's name.
                              maxLength: 253
                              pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                              type: string
                          required:
                          - name
                          type: object
                        rules:
                          description: What it may do, as ACL SETUSER takes it, such as "~orders:* +@read". On sentinels it may only ask and listen.
                          maxLength: 2048
                          pattern: ^[ -~]*$
                          type: string
                      required:
                      - name
                      - passwordSecret
                      - rules
                      type: object
                      x-kubernetes-validations:
                      - fieldPath: .name
                        message: default, and names that start with redshank-, are the operator's
                        rule: self.name != 'default' && !self.name.startsWith('redshank-')
                      - fieldPath: .rules
                        message: 'cannot have on, off, nopass, resetpass or a password: use passwordSecret'
                        rule: '!self.rules.matches(''(?i)(^| )([<>#!]|(on|off|nopass|resetpass)( |$))'')'
                    maxItems: 64
                    nullable: true
                    type: array
                    x-kubernetes-list-map-keys:
                    - name
                    x-kubernetes-list-type: map
                type: object
              durability:
                description: |-
                  When a write is acknowledged. Left out, it is Async: at once, so a failover can lose it. With Quorum, it is
                  once a majority of its shard has it, and a shard with no majority refuses reads and writes. Quorum needs 2 or
                  more replicas. It can be changed live.
                enum:
                - Async
                - Quorum
                - null
                nullable: true
                type: string
              externalAccess:
                description: |-
                  Gives each pod a Service, and has a Cluster's redirects or the sentinels' answers name those, so that clients
                  outside Kubernetes can follow them. Clients inside are sent there too.
                nullable: true
                properties:
                  annotations:
                    additionalProperties:
                      type: string
                    description: Annotations of each Service, as for a cloud's load balancer.
                    nullable: true
                    type: object
                  loadBalancerSourceRanges:
                    description: The networks that a load balancer lets in. Left out, it lets in all.
                    items:
                      type: string
                    nullable: true
                    type: array
                  type:
                    description: The type of each pod's Service. With NodePort, a pod announces the address of its node.
                    enum:
                    - NodePort
                    - LoadBalancer
                    type: string
                required:
                - type
                type: object
                x-kubernetes-validations:
                - fieldPath: .loadBalancerSourceRanges
                  message: needs type LoadBalancer
                  rule: self.type == 'LoadBalancer' || !has(self.loadBalancerSourceRanges)
              hibernate:
                description: While true, every pod is stopped and the volumes are kept. It needs storage.
                nullable: true
                type: boolean
              image:
                description: |-
                  The server's image. Left out, it is the operator's default at the time the server first starts, which
                  status.defaultImage records: upgrading the operator does not change it.
                maxLength: 512
                nullable: true
                pattern: ^\S+$
                type: string
              imagePullPolicy:
                description: When the image is pulled. Left out, Kubernetes decides by the image's tag.
                enum:
                - Always
                - IfNotPresent
                - Never
                - null
                nullable: true
                type: string
              imagePullSecrets:
                description: Secrets in this namespace with credentials for the image's registry.
                items:
                  description: LocalObjectReference contains enough information to let you locate the referenced object inside the same namespace.
                  properties:
                    name:
                      description: 'Name of the referent. This field is effectively required, but due to backwards compatibility is allowed to be empty. Instances of this type with an empty value here are almost certainly wrong. More info: https://kubernetes.io/docs/concepts/overview/working-with-objects/names/#names'
                      type: string
                  required:
                  - name
                  type: object
                nullable: true
                type: array
              inheritedMetadata:
                description: Labels and annotations for every object that the operator makes, with pods, claims and Jobs. No pod restarts for them.
                nullable: true
                properties:
                  annotations:
                    additionalProperties:
                      type: string
                    description: Keys that start with redshank.io/ are refused.
                    maxProperties: 64
                    nullable: true
                    type: object
                    x-kubernetes-validations:
                    - message: has a key that is the operator's
                      rule: '!self.exists(key, key.startsWith(''redshank.io/'') || key in ["app.kubernetes.io/name","app.kubernetes.io/instance","app.kubernetes.io/component","app.kubernetes.io/managed-by"])'
                  labels:
                    additionalProperties:
                      type: string
                    description: Keys that start with redshank.io/, and the four app.kubernetes.io/ labels that the operator sets, are refused.
                    maxProperties: 64
                    nullable: true
                    type: object
                    x-kubernetes-validations:
                    - message: has a key that is the operator's
                      rule: '!self.exists(key, key.startsWith(''redshank.io/'') || key in ["app.kubernetes.io/name","app.kubernetes.io/instance","app.kubernetes.io/component","app.kubernetes.io/managed-by"])'
                type: object
              jobPodTemplate:
                description: The same for the pods of the Jobs that back it up and restore it, and of its archiver. Their container is named "job".
                nullable: true
                type: object
                x-kubernetes-map-type: atomic
                x-kubernetes-preserve-unknown-fields: true
              logFormat:
                description: The logs of the servers and the sentinels. Left out, it is Text.
                enum:
                - Text
                - Json
                - null
                nullable: true
                type: string
              networkPolicy:
                description: Adds a NetworkPolicy that lets in only the members, the operator, backups, and those named here. {} is enough.
                nullable: true
                properties:
                  clients:
                    description: Who may reach the servers and the sentinels, as in a NetworkPolicy. Left out, it is every pod of this namespace.
                    items:
                      description: NetworkPolicyPeer describes a peer to allow traffic to/from. Only certain combinations of fields are allowed
                      properties:
                        ipBlock:
                          description: ipBlock defines policy on a particular IPBlock. If this field is set then neither of the other fields can be.
                          properties:
                            cidr:
                              description: cidr is a string representing the IPBlock Valid examples are "192.168.1.0/24" or "2001:db8::/64"
                              type: string
                            except:
                              description: except is a slice of CIDRs that should not be included within an IPBlock Valid examples are "192.168.1.0/24" or "2001:db8::/64" Except values will be rejected if they are outside the cidr range
                              items:
                                type: string
                              type: array
                          required:
                          - cidr
                          type: object
                        namespaceSelector:
                          description: |-
                            namespaceSelector selects namespaces using cluster-scoped labels. This field follows standard label selector semantics; if present but empty, it selects all namespaces.

                            If podSelector is also set, then the NetworkPolicyPeer as a whole selects the pods matching podSelector in the namespaces selected by namespaceSelector. Otherwise it selects all pods in the namespaces selected by namespaceSelector.
                          properties:
                            matchExpressions:
                              description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                              items:
                                description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                properties:
                                  key:
                                    description: key is the label key that the selector applies to.
                                    type: string
                                  operator:
                                    description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                    type: string
                                  values:
                                    description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                    items:
                                      type: string
                                    type: array
                                required:
                                - key
                                - operator
                                type: object
                              type: array
                            matchLabels:
                              additionalProperties:
                                type: string
                              description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                              type: object
                          type: object
                        podSelector:
                          description: |-
                            podSelector is a label selector which selects pods. This field follows standard label selector semantics; if present but empty, it selects all pods.

                            If namespaceSelector is also set, then the NetworkPolicyPeer as a whole selects the pods matching podSelector in the Namespaces selected by NamespaceSelector. Otherwise it selects the pods matching podSelector in the policy's own namespace.
                          properties:
                            matchExpressions:
                              description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                              items:
                                description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                properties:
                                  key:
                                    description: key is the label key that the selector applies to.
                                    type: string
                                  operator:
                                    description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                    type: string
                                  values:
                                    description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                    items:
                                      type: string
                                    type: array
                                required:
                                - key
                                - operator
                                type: object
                              type: array
                            matchLabels:
                              additionalProperties:
                                type: string
                              description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                              type: object
                          type: object
                      type: object
                    nullable: true
                    type: array
                  metrics:
                    description: Who may reach the metrics. Left out, it is anyone.
                    items:
                      description: NetworkPolicyPeer describes a peer to allow traffic to/from. Only certain combinations of fields are allowed
                      properties:
                        ipBlock:
                          description: ipBlock defines policy on a particular IPBlock. If this field is set then neither of the other fields can be.
                          properties:
                            cidr:
                              description: cidr is a string representing the IPBlock Valid examples are "192.168.1.0/24" or "2001:db8::/64"
                              type: string
                            except:
                              description: except is a slice of CIDRs that should not be included within an IPBlock Valid examples are "192.168.1.0/24" or "2001:db8::/64" Except values will be rejected if they are outside the cidr range
                              items:
                                type: string
                              type: array
                          required:
                          - cidr
                          type: object
                        namespaceSelector:
                          description: |-
                            namespaceSelector selects namespaces using cluster-scoped labels. This field follows standard label selector semantics; if present but empty, it selects all namespaces.

                            If podSelector is also set, then the NetworkPolicyPeer as a whole selects the pods matching podSelector in the namespaces selected by namespaceSelector. Otherwise it selects all pods in the namespaces selected by namespaceSelector.
                          properties:
                            matchExpressions:
                              description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                              items:
                                description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                properties:
                                  key:
                                    description: key is the label key that the selector applies to.
                                    type: string
                                  operator:
                                    description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                    type: string
                                  values:
                                    description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                    items:
                                      type: string
                                    type: array
                                required:
                                - key
                                - operator
                                type: object
                              type: array
                            matchLabels:
                              additionalProperties:
                                type: string
                              description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                              type: object
                          type: object
                        podSelector:
                          description: |-
                            podSelector is a label selector which selects pods. This field follows standard label selector semantics; if present but empty, it selects all pods.

                            If namespaceSelector is also set, then the NetworkPolicyPeer as a whole selects the pods matching podSelector in the Namespaces selected by NamespaceSelector. Otherwise it selects the pods matching podSelector in the policy's own namespace.
                          properties:
                            matchExpressions:
                              description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                              items:
                                description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                properties:
                                  key:
                                    description: key is the label key that the selector applies to.
                                    type: string
                                  operator:
                                    description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                    type: string
                                  values:
                                    description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                    items:
                                      type: string
                                    type: array
                                required:
                                - key
                                - operator
                                type: object
                              type: array
                            matchLabels:
                              additionalProperties:
                                type: string
                              description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                              type: object
                          type: object
                      type: object
                    nullable: true
                    type: array
                type: object
              paused:
                description: |-
                  While true, the operator only reports the status and keeps the pods' role labels right. Failovers still
                  happen.
                nullable: true
                type: boolean
              podTemplate:
                description: |-
                  A partial pod template (metadata and spec) that is merged over the operator's as a strategic merge patch
                  would be: containers, volumes and env are matched by name. The server's container is named "server".
                nullable: true
                type: object
                x-kubernetes-map-type: atomic
                x-kubernetes-preserve-unknown-fields: true
              rebalance:
                description: How a Cluster shares out its slots.
                nullable: true
                properties:
                  by:
                    default: Slots
                    description: |-
                      What the shards get equal shares of. Slots is kept even at all times. Memory is evened out to within 10%, once
                      for each change of shards or of request.
                    enum:
                    - Slots
                    - Memory
                    type: string
                  request:
                    description: Any new text here has the memory evened out again.
                    maxLength: 128
                    nullable: true
                    type: string
                  slotsPerMove:
                    default: 256
                    description: The most slots in one move. One move runs at a time, so this is the throttle.
                    format: int32
                    maximum: 16384.0
                    minimum: 1.0
                    type: integer
                  spreadPrimaries:
                    description: 'Left out, it is true: switchovers spread the primaries over nodes and zones.'
                    nullable: true
                    type: boolean
                type: object
              replicas:
                description: How many replicas each primary has. Left out, it is 2 for Sentinel and 1 for Cluster. Standalone has none.
                format: int32
                maximum: 15.0
                minimum: 0.0
                nullable: true
                type: integer
              resources:
                description: |-
                  CPU and memory of each server. It starts a thread for each CPU of its limit, and maxmemory is 75% of its
                  memory limit.
                nullable: true
                properties:
                  limits:
                    additionalProperties:
                      maxLength: 32
                      minimum: 0.0
                      x-kubernetes-int-or-string: true
                    description: The most that the server may use, by resource name. A memory limit must be 32Mi or more.
                    nullable: true
                    type: object
                  requests:
                    additionalProperties:
                      maxLength: 32
                      minimum: 0.0
                      x-kubernetes-int-or-string: true
                    description: What the scheduler reserves, by resource name, such as cpu and memory.
                    nullable: true
                    type: object
                type: object
                x-kubernetes-validations:
                - fieldPath: .requests.cpu
                  message: must be an amount such as 500m or 2
                  rule: '!has(self.requests) || !has(self.requests.cpu) || isQuantity(string(self.requests[''cpu''])) && quantity(string(self.requests[''cpu''])).compareTo(quantity(''0'')) >= 0'
                - fieldPath: .requests.memory
                  message: must be an amount such as 512Mi or 2Gi
                  rule: '!has(self.requests) || !has(self.requests.memory) || isQuantity(string(self.requests[''memory''])) && quantity(string(self.requests[''memory''])).compareTo(quantity(''0'')) >= 0'
                - fieldPath: .limits.cpu
                  message: must be an amount such as 500m or 2
                  rule: '!has(self.limits) || !has(self.limits.cpu) || isQuantity(string(self.limits[''cpu''])) && quantity(string(self.limits[''cpu''])).compareTo(quantity(''0'')) >= 0'
                - fieldPath: .limits.memory
                  message: must be an amount such as 512Mi or 2Gi, and 32Mi or more; 512m is half a byte
                  rule: '!has(self.limits) || !has(self.limits.memory) || isQuantity(string(self.limits[''memory''])) && quantity(string(self.limits[''memory''])).compareTo(quantity(''32Mi'')) >= 0'
              restore:
                description: Where a new deployment gets its data. Its Services reach no pod until it has that. It cannot be added later.
                nullable: true
                properties:
                  archive:
                    description: An instant in an archive, of any topology and any number of shards.
                    nullable: true
                    properties:
                      location:
                        description: The folder of an archive, as status.archive.location gave it. Its Redshank need not exist any more.
                        nullable: true
                        properties:
                          azure:
                            description: In Azure Blob Storage.
                            nullable: true
                            properties:
                              account:
                                description: The storage account.
                                maxLength: 24
                                pattern: ^[a-z0-9]+$
                                type: string
                              container:
                                description: The container, which must exist.
                                maxLength: 63
                                pattern: ^[-a-z0-9]+$
                                type: string
                              credentialsSecret:
                                description: |-
                                  A Secret with AZURE_STORAGE_KEY or AZURE_STORAGE_SAS_TOKEN.
                                  It may also have in ca.crt the authority of a private endpoint.
                                maxLength: 253
                                nullable: true
                                pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                type: string
                              endpoint:
                                description: A URL in place of https://ACCOUNT.blob.core.windows.net.
                                maxLength: 512
                                nullable: true
                                pattern: ^https?://[-.:\[\]a-zA-Z0-9]+(/[-._/a-zA-Z0-9]*)?$
                                type: string
                              path:
                                description: A folder or a file in the container.
                                maxLength: 512
                                nullable: true
                                pattern: ^[^\x00-\x1f\x7f]*$
                                type: string
                              serviceAccountName:
                                description: In place of that Secret, a ServiceAccount to which the cloud gives credentials.
                                maxLength: 253
                                nullable: true
                                pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                type: string
                            required:
                            - account
                            - container
                            type: object
                          gcs:
                            description: In Google Cloud Storage.
                            nullable: true
                            properties:
                              bucket:
                                description: The bucket, which must exist.
                                maxLength: 222
                                pattern: ^[-._a-z0-9]+$
                                type: string
                              credentialsSecret:
                                description: |-
                                  A Secret with GOOGLE_SERVICE_ACCOUNT_KEY, the JSON key of a service account.
                                  It may also have in ca.crt the authority of a private endpoint.
                                maxLength: 253
                                nullable: true
                                pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                type: string
                              endpoint:
                                description: A URL in place of https://storage.googleapis.com.
                                maxLength: 512
                                nullable: true
                                pattern: ^https?://[-.:\[\]a-zA-Z0-9]+(/[-._/a-zA-Z0-9]*)?$
                                type: string
                              path:
                                description: A folder or a file in the bucket.
                                maxLength: 512
                                nullable: true
                                pattern: ^[^\x00-\x1f\x7f]*$
                                type: string
                              serviceAccountName:
                                description: In place of that Secret, a ServiceAccount to which the cloud gives credentials.
                                maxLength: 253
                                nullable: true
                                pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                type: string
                            required:
                            - bucket
                            type: object
                          s3:
                            description: In S3, or in a store that is compatible with it.
                            nullable: true
                            properties:
                              bucket:
                                description: The bucket, which must exist.
                                maxLength: 255
                                pattern: ^[-._a-zA-Z0-9]+$
                                type: string
                              checksums:
                                description: Each upload carries a SHA-256 checksum, which a bucket with Object Lock needs and some stores refuse.
                                nullable: true
                                type: boolean
                              credentialsSecret:
                                description: |-
                                  A Secret with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. It may also have AWS_SESSION_TOKEN, and in ca.crt the
                                  authority of a private store.
                                maxLength: 253
                                nullable: true
                                pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                type: string
                              encryption:
                                description: How the store encrypts what is written. Left out, the bucket decides.
                                nullable: true
                                properties:
                                  bucketKey:
                                    description: For KMS, whether to use an S3 Bucket Key, which saves calls to KMS. Left out, the bucket decides.
                                    nullable: true
                                    type: boolean
                                  kmsKeyId:
                                    description: For KMS, the key's id, alias or ARN. Left out, it is the account's key for S3.
                                    maxLength: 2048
                                    nullable: true
                                    pattern: ^[-:/_a-zA-Z0-9]+$
                                    type: string
                                  type:
                                    description: |-
                                      AES256 is with the store's own keys, and KMS with a key of AWS KMS. CustomerKey is with AWS_SSE_CUSTOMER_KEY of
                                      credentialsSecret, 32 bytes in base64, without which the files cannot be read.
                                    enum:
                                    - AES256
                                    - KMS
                                    - CustomerKey
                                    type: string
                                required:
                                - type
                                type: object
                              endpoint:
                                description: The URL of a store other than AWS, such as https://s3.example.com.
                                maxLength: 512
                                nullable: true
                                pattern: ^https?://[-.:\[\]a-zA-Z0-9]+(/[-._/a-zA-Z0-9]*)?$
                                type: string
                              path:
                                description: A folder or a file in the bucket.
                                maxLength: 512
                                nullable: true
                                pattern: ^[^\x00-\x1f\x7f]*$
                                type: string
                              region:
                                description: Left out, it is us-east-1.
                                maxLength: 64
                                nullable: true
                                pattern: ^[-a-zA-Z0-9]+$
                                type: string
                              serviceAccountName:
                                description: In place of that Secret, a ServiceAccount to which the cloud gives credentials.
                                maxLength: 253
                                nullable: true
                                pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                type: string
                              virtualHosted:
                                description: The bucket is part of the host name, and not of the path. An endpoint is still given without it.
                                nullable: true
                                type: boolean
                            required:
                            - bucket
                            type: object
                          volume:
                            description: On a volume.
                            nullable: true
                            properties:
                              claimName:
                                description: A PersistentVolumeClaim in this namespace.
                                maxLength: 253
                                pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                type: string
                              path:
                                description: A folder or a file on the volume.
                                maxLength: 512
                                nullable: true
                                pattern: ^[^\x00-\x1f\x7f]*$
                                type: string
                            required:
                            - claimName
                            type: object
                        type: object
                        x-kubernetes-validations:
                        - message: needs exactly one of s3, gcs, azure, volume
                          rule: '(has(self.s3) ? 1 : 0) + (has(self.gcs) ? 1 : 0) + (has(self.azure) ? 1 : 0) + (has(self.volume) ? 1 : 0) == 1'
                      redshank:
                        description: A Redshank in this namespace that has spec.archive.
                        maxLength: 40
                        nullable: true
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                      until:
                        description: The instant, in RFC 3339, such as 2027-01-05T09:30:00Z. It can have a fraction of a second.
                        format: date-time
                        maxLength: 40
                        pattern: ^[12][-0-9]{9}T[:0-9]{8}(\.[0-9]{1,9})?(Z|[-+][01][0-9]:[0-5][0-9])$
                        type: string
                    required:
                    - until
                    type: object
                    x-kubernetes-validations:
                    - message: needs exactly one of location, redshank
                      rule: '(has(self.location) ? 1 : 0) + (has(self.redshank) ? 1 : 0) == 1'
                  backup:
                    description: A RedshankBackup in this namespace, of any topology and any number of shards.
                    maxLength: 253
                    nullable: true
                    pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                    type: string
                  file:
                    description: One RDB file of Redis, Valkey or Redshank.
                    nullable: true
                    properties:
                      azure:
                        description: In Azure Blob Storage.
                        nullable: true
                        properties:
                          account:
                            description: The storage account.
                            maxLength: 24
                            pattern: ^[a-z0-9]+$
                            type: string
                          container:
                            description: The container, which must exist.
                            maxLength: 63
                            pattern: ^[-a-z0-9]+$
                            type: string
                          credentialsSecret:
                            description: |-
                              A Secret with AZURE_STORAGE_KEY or AZURE_STORAGE_SAS_TOKEN.
                              It may also have in ca.crt the authority of a private endpoint.
                            maxLength: 253
                            nullable: true
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                          endpoint:
                            description: A URL in place of https://ACCOUNT.blob.core.windows.net.
                            maxLength: 512
                            nullable: true
                            pattern: ^https?://[-.:\[\]a-zA-Z0-9]+(/[-._/a-zA-Z0-9]*)?$
                            type: string
                          path:
                            description: A folder or a file in the container.
                            maxLength: 512
                            nullable: true
                            pattern: ^[^\x00-\x1f\x7f]*$
                            type: string
                          serviceAccountName:
                            description: In place of that Secret, a ServiceAccount to which the cloud gives credentials.
                            maxLength: 253
                            nullable: true
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                        required:
                        - account
                        - container
                        type: object
                      gcs:
                        description: In Google Cloud Storage.
                        nullable: true
                        properties:
                          bucket:
                            description: The bucket, which must exist.
                            maxLength: 222
                            pattern: ^[-._a-z0-9]+$
                            type: string
                          credentialsSecret:
                            description: |-
                              A Secret with GOOGLE_SERVICE_ACCOUNT_KEY, the JSON key of a service account.
                              It may also have in ca.crt the authority of a private endpoint.
                            maxLength: 253
                            nullable: true
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                          endpoint:
                            description: A URL in place of https://storage.googleapis.com.
                            maxLength: 512
                            nullable: true
                            pattern: ^https?://[-.:\[\]a-zA-Z0-9]+(/[-._/a-zA-Z0-9]*)?$
                            type: string
                          path:
                            description: A folder or a file in the bucket.
                            maxLength: 512
                            nullable: true
                            pattern: ^[^\x00-\x1f\x7f]*$
                            type: string
                          serviceAccountName:
                            description: In place of that Secret, a ServiceAccount to which the cloud gives credentials.
                            maxLength: 253
                            nullable: true
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                        required:
                        - bucket
                        type: object
                      s3:
                        description: In S3, or in a store that is compatible with it.
                        nullable: true
                        properties:
                          bucket:
                            description: The bucket, which must exist.
                            maxLength: 255
                            pattern: ^[-._a-zA-Z0-9]+$
                            type: string
                          checksums:
                            description: Each upload carries a SHA-256 checksum, which a bucket with Object Lock needs and some stores refuse.
                            nullable: true
                            type: boolean
                          credentialsSecret:
                            description: |-
                              A Secret with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. It may also have AWS_SESSION_TOKEN, and in ca.crt the
                              authority of a private store.
                            maxLength: 253
                            nullable: true
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                          encryption:
                            description: How the store encrypts what is written. Left out, the bucket decides.
                            nullable: true
                            properties:
                              bucketKey:
                                description: For KMS, whether to use an S3 Bucket Key, which saves calls to KMS. Left out, the bucket decides.
                                nullable: true
                                type: boolean
                              kmsKeyId:
                                description: For KMS, the key's id, alias or ARN. Left out, it is the account's key for S3.
                                maxLength: 2048
                                nullable: true
                                pattern: ^[-:/_a-zA-Z0-9]+$
                                type: string
                              type:
                                description: |-
                                  AES256 is with the store's own keys, and KMS with a key of AWS KMS. CustomerKey is with AWS_SSE_CUSTOMER_KEY of
                                  credentialsSecret, 32 bytes in base64, without which the files cannot be read.
                                enum:
                                - AES256
                                - KMS
                                - CustomerKey
                                type: string
                            required:
                            - type
                            type: object
                          endpoint:
                            description: The URL of a store other than AWS, such as https://s3.example.com.
                            maxLength: 512
                            nullable: true
                            pattern: ^https?://[-.:\[\]a-zA-Z0-9]+(/[-._/a-zA-Z0-9]*)?$
                            type: string
                          path:
                            description: A folder or a file in the bucket.
                            maxLength: 512
                            nullable: true
                            pattern: ^[^\x00-\x1f\x7f]*$
                            type: string
                          region:
                            description: Left out, it is us-east-1.
                            maxLength: 64
                            nullable: true
                            pattern: ^[-a-zA-Z0-9]+$
                            type: string
                          serviceAccountName:
                            description: In place of that Secret, a ServiceAccount to which the cloud gives credentials.
                            maxLength: 253
                            nullable: true
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                          virtualHosted:
                            description: The bucket is part of the host name, and not of the path. An endpoint is still given without it.
                            nullable: true
                            type: boolean
                        required:
                        - bucket
                        type: object
                      volume:
                        description: On a volume.
                        nullable: true
                        properties:
                          claimName:
                            description: A PersistentVolumeClaim in this namespace.
                            maxLength: 253
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                          path:
                            description: A folder or a file on the volume.
                            maxLength: 512
                            nullable: true
                            pattern: ^[^\x00-\x1f\x7f]*$
                            type: string
                        required:
                        - claimName
                        type: object
                    type: object
                    x-kubernetes-validations:
                    - message: needs exactly one of s3, gcs, azure, volume
                      rule: '(has(self.s3) ? 1 : 0) + (has(self.gcs) ? 1 : 0) + (has(self.azure) ? 1 : 0) + (has(self.volume) ? 1 : 0) == 1'
                  files:
                    description: Several such files in one store, such as one from each primary of a cluster.
                    items:
                      properties:
                        azure:
                          description: In Azure Blob Storage.
                          nullable: true
                          properties:
                            account:
                              description: The storage account.
                              maxLength: 24
                              pattern: ^[a-z0-9]+$
                              type: string
                            container:
                              description: The container, which must exist.
                              maxLength: 63
                              pattern: ^[-a-z0-9]+$
                              type: string
                            credentialsSecret:
                              description: |-
                                A Secret with AZURE_STORAGE_KEY or AZURE_STORAGE_SAS_TOKEN.
                                It may also have in ca.crt the authority of a private endpoint.
                              maxLength: 253
                              nullable: true
                              pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                              type: string
                            endpoint:
                              description: A URL in place of https://ACCOUNT.blob.core.windows.net.
                              maxLength: 512
                              nullable: true
                              pattern: ^https?://[-.:\[\]a-zA-Z0-9]+(/[-._/a-zA-Z0-9]*)?$
                              type: string
                            path:
                              description: A folder or a file in the container.
                              maxLength: 512
                              nullable: true
                              pattern: ^[^\x00-\x1f\x7f]*$
                              type: string
                            serviceAccountName:
                              description: In place of that Secret, a ServiceAccount to which the cloud gives credentials.
                              maxLength: 253
                              nullable: true
                              pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                              type: string
                          required:
                          - account
                          - container
                          type: object
                        gcs:
                          description: In Google Cloud Storage.
                          nullable: true
                          properties:
                            bucket:
                              description: The bucket, which must exist.
                              maxLength: 222
                              pattern: ^[-._a-z0-9]+$
                              type: string
                            credentialsSecret:
                              description: |-
                                A Secret with GOOGLE_SERVICE_ACCOUNT_KEY, the JSON key of a service account.
                                It may also have in ca.crt the authority of a private endpoint.
                              maxLength: 253
                              nullable: true
                              pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                              type: string
                            endpoint:
                              description: A URL in place of https://storage.googleapis.com.
                              maxLength: 512
                              nullable: true
                              pattern: ^https?://[-.:\[\]a-zA-Z0-9]+(/[-._/a-zA-Z0-9]*)?$
                              type: string
                            path:
                              description: A folder or a file in the bucket.
                              maxLength: 512
                              nullable: true
                              pattern: ^[^\x00-\x1f\x7f]*$
                              type: string
                            serviceAccountName:
                              description: In place of that Secret, a ServiceAccount to which the cloud gives credentials.
                              maxLength: 253
                              nullable: true
                              pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                              type: string
                          required:
                          - bucket
                          type: object
                        s3:
                          description: In S3, or in a store that is compatible with it.
                          nullable: true
                          properties:
                            bucket:
                              description: The bucket, which must exist.
                              maxLength: 255
                              pattern: ^[-._a-zA-Z0-9]+$
                              type: string
                            checksums:
                              description: Each upload carries a SHA-256 checksum, which a bucket with Object Lock needs and some stores refuse.
                              nullable: true
                              type: boolean
                            credentialsSecret:
                              description: |-
                                A Secret with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. It may also have AWS_SESSION_TOKEN, and in ca.crt the
                                authority of a private store.
                              maxLength: 253
                              nullable: true
                              pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                              type: string
                            encryption:
                              description: How the store encrypts what is written. Left out, the bucket decides.
                              nullable: true
                              properties:
                                bucketKey:
                                  description: For KMS, whether to use an S3 Bucket Key, which saves calls to KMS. Left out, the bucket decides.
                                  nullable: true
                                  type: boolean
                                kmsKeyId:
                                  description: For KMS, the key's id, alias or ARN. Left out, it is the account's key for S3.
                                  maxLength: 2048
                                  nullable: true
                                  pattern: ^[-:/_a-zA-Z0-9]+$
                                  type: string
                                type:
                                  description: |-
                                    AES256 is with the store's own keys, and KMS with a key of AWS KMS. CustomerKey is with AWS_SSE_CUSTOMER_KEY of
                                    credentialsSecret, 32 bytes in base64, without which the files cannot be read.
                                  enum:
                                  - AES256
                                  - KMS
                                  - CustomerKey
                                  type: string
                              required:
                              - type
                              type: object
                            endpoint:
                              description: The URL of a store other than AWS, such as https://s3.example.com.
                              maxLength: 512
                              nullable: true
                              pattern: ^https?://[-.:\[\]a-zA-Z0-9]+(/[-._/a-zA-Z0-9]*)?$
                              type: string
                            path:
                              description: A folder or a file in the bucket.
                              maxLength: 512
                              nullable: true
                              pattern: ^[^\x00-\x1f\x7f]*$
                              type: string
                            region:
                              description: Left out, it is us-east-1.
                              maxLength: 64
                              nullable: true
                              pattern: ^[-a-zA-Z0-9]+$
                              type: string
                            serviceAccountName:
                              description: In place of that Secret, a ServiceAccount to which the cloud gives credentials.
                              maxLength: 253
                              nullable: true
                              pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                              type: string
                            virtualHosted:
                              description: The bucket is part of the host name, and not of the path. An endpoint is still given without it.
                              nullable: true
                              type: boolean
                          required:
                          - bucket
                          type: object
                        volume:
                          description: On a volume.
                          nullable: true
                          properties:
                            claimName:
                              description: A PersistentVolumeClaim in this namespace.
                              maxLength: 253
                              pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                              type: string
                            path:
                              description: A folder or a file on the volume.
                              maxLength: 512
                              nullable: true
                              pattern: ^[^\x00-\x1f\x7f]*$
                              type: string
                          required:
                          - claimName
                          type: object
                      type: object
                      x-kubernetes-validations:
                      - message: needs exactly one of s3, gcs, azure, volume
                        rule: '(has(self.s3) ? 1 : 0) + (has(self.gcs) ? 1 : 0) + (has(self.azure) ? 1 : 0) + (has(self.volume) ? 1 : 0) == 1'
                    maxItems: 256
                    minItems: 1
                    nullable: true
                    type: array
                  live:
                    description: A running Redis or Valkey, alone or as a cluster, which is copied until cutOver is set.
                    nullable: true
                    properties:
                      address:
                        description: The primary, or any node of a cluster, as HOST:PORT.
                        maxLength: 260
                        nullable: true
                        pattern: ^([-._a-zA-Z0-9]+|\[[0-9a-fA-F:.]+\]):[0-9]{1,5}$
                        type: string
                      caSecret:
                        description: Connects with TLS, trusting the authorities under ca.crt in this Secret.
                        maxLength: 253
                        nullable: true
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                      cutOver:
                        description: |-
                          Setting it ends the copy. StopWrites has the source refuse writes and then catches up, so nothing is lost.
                          CatchUp leaves the source alone, for when its writers have stopped. Force goes on without the source.
                        enum:
                        - StopWrites
                        - CatchUp
                        - Force
                        - null
                        nullable: true
                        type: string
                      passwordSecret:
                        description: A Secret with the source's password.
                        nullable: true
                        properties:
                          key:
                            default: password
                            description: The key in the Secret.
                            maxLength: 253
                            pattern: ^[-._a-zA-Z0-9]+$
                            type: string
                          name:
                            description: The Secret's name.
                            maxLength: 253
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                        required:
                        - name
                        type: object
                      sentinel:
                        description: In place of address, the sentinels that name the primary.
                        nullable: true
                        properties:
                          addresses:
                            description: The sentinels, each as HOST:PORT.
                            items:
                              maxLength: 260
                              pattern: ^([-._a-zA-Z0-9]+|\[[0-9a-fA-F:.]+\]):[0-9]{1,5}$
                              type: string
                            maxItems: 16
                            minItems: 1
                            type: array
                          group:
                            description: The name under which they know the primary.
                            maxLength: 256
                            minLength: 1
                            type: string
                          passwordSecret:
                            description: A Secret with the sentinels' password.
                            nullable: true
                            properties:
                              key:
                                default: password
                                description: The key in the Secret.
                                maxLength: 253
                                pattern: ^[-._a-zA-Z0-9]+$
                                type: string
                              name:
                                description: The Secret's name.
                                maxLength: 253
                                pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                type: string
                            required:
                            - name
                            type: object
                        required:
                        - addresses
                        - group
                        type: object
                      username:
                        description: |-
                          The user to log in as, if not the default one. It needs PSYNC, REPLCONF and INFO, in a cluster CLUSTER NODES
                          and CLUSTER MYID, and for StopWrites CONFIG.
                        maxLength: 256
                        nullable: true
                        type: string
                    type: object
                    x-kubernetes-validations:
                    - message: needs exactly one of address, sentinel
                      rule: '(has(self.address) ? 1 : 0) + (has(self.sentinel) ? 1 : 0) == 1'
                  location:
                    description: The folder of a backup, as its status.location gave it. It holds manifest.json.
                    nullable: true
                    properties:
                      azure:
                        description: In Azure Blob Storage.
                        nullable: true
                        properties:
                          account:
                            description: The storage account.
                            maxLength: 24
                            pattern: ^[a-z0-9]+$
                            type: string
                          container:
                            description: The container, which must exist.
                            maxLength: 63
                            pattern: ^[-a-z0-9]+$
                            type: string
                          credentialsSecret:
                            description: |-
                              A Secret with AZURE_STORAGE_KEY or AZURE_STORAGE_SAS_TOKEN.
                              It may also have in ca.crt the authority of a private endpoint.
                            maxLength: 253
                            nullable: true
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                          endpoint:
                            description: A URL in place of https://ACCOUNT.blob.core.windows.net.
                            maxLength: 512
                            nullable: true
                            pattern: ^https?://[-.:\[\]a-zA-Z0-9]+(/[-._/a-zA-Z0-9]*)?$
                            type: string
                          path:
                            description: A folder or a file in the container.
                            maxLength: 512
                            nullable: true
                            pattern: ^[^\x00-\x1f\x7f]*$
                            type: string
                          serviceAccountName:
                            description: In place of that Secret, a ServiceAccount to which the cloud gives credentials.
                            maxLength: 253
                            nullable: true
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                        required:
                        - account
                        - container
                        type: object
                      gcs:
                        description: In Google Cloud Storage.
                        nullable: true
                        properties:
                          bucket:
                            description: The bucket, which must exist.
                            maxLength: 222
                            pattern: ^[-._a-z0-9]+$
                            type: string
                          credentialsSecret:
                            description: |-
                              A Secret with GOOGLE_SERVICE_ACCOUNT_KEY, the JSON key of a service account.
                              It may also have in ca.crt the authority of a private endpoint.
                            maxLength: 253
                            nullable: true
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                          endpoint:
                            description: A URL in place of https://storage.googleapis.com.
                            maxLength: 512
                            nullable: true
                            pattern: ^https?://[-.:\[\]a-zA-Z0-9]+(/[-._/a-zA-Z0-9]*)?$
                            type: string
                          path:
                            description: A folder or a file in the bucket.
                            maxLength: 512
                            nullable: true
                            pattern: ^[^\x00-\x1f\x7f]*$
                            type: string
                          serviceAccountName:
                            description: In place of that Secret, a ServiceAccount to which the cloud gives credentials.
                            maxLength: 253
                            nullable: true
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                        required:
                        - bucket
                        type: object
                      s3:
                        description: In S3, or in a store that is compatible with it.
                        nullable: true
                        properties:
                          bucket:
                            description: The bucket, which must exist.
                            maxLength: 255
                            pattern: ^[-._a-zA-Z0-9]+$
                            type: string
                          checksums:
                            description: Each upload carries a SHA-256 checksum, which a bucket with Object Lock needs and some stores refuse.
                            nullable: true
                            type: boolean
                          credentialsSecret:
                            description: |-
                              A Secret with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. It may also have AWS_SESSION_TOKEN, and in ca.crt the
                              authority of a private store.
                            maxLength: 253
                            nullable: true
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                          encryption:
                            description: How the store encrypts what is written. Left out, the bucket decides.
                            nullable: true
                            properties:
                              bucketKey:
                                description: For KMS, whether to use an S3 Bucket Key, which saves calls to KMS. Left out, the bucket decides.
                                nullable: true
                                type: boolean
                              kmsKeyId:
                                description: For KMS, the key's id, alias or ARN. Left out, it is the account's key for S3.
                                maxLength: 2048
                                nullable: true
                                pattern: ^[-:/_a-zA-Z0-9]+$
                                type: string
                              type:
                                description: |-
                                  AES256 is with the store's own keys, and KMS with a key of AWS KMS. CustomerKey is with AWS_SSE_CUSTOMER_KEY of
                                  credentialsSecret, 32 bytes in base64, without which the files cannot be read.
                                enum:
                                - AES256
                                - KMS
                                - CustomerKey
                                type: string
                            required:
                            - type
                            type: object
                          endpoint:
                            description: The URL of a store other than AWS, such as https://s3.example.com.
                            maxLength: 512
                            nullable: true
                            pattern: ^https?://[-.:\[\]a-zA-Z0-9]+(/[-._/a-zA-Z0-9]*)?$
                            type: string
                          path:
                            description: A folder or a file in the bucket.
                            maxLength: 512
                            nullable: true
                            pattern: ^[^\x00-\x1f\x7f]*$
                            type: string
                          region:
                            description: Left out, it is us-east-1.
                            maxLength: 64
                            nullable: true
                            pattern: ^[-a-zA-Z0-9]+$
                            type: string
                          serviceAccountName:
                            description: In place of that Secret, a ServiceAccount to which the cloud gives credentials.
                            maxLength: 253
                            nullable: true
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                          virtualHosted:
                            description: The bucket is part of the host name, and not of the path. An endpoint is still given without it.
                            nullable: true
                            type: boolean
                        required:
                        - bucket
                        type: object
                      volume:
                        description: On a volume.
                        nullable: true
                        properties:
                          claimName:
                            description: A PersistentVolumeClaim in this namespace.
                            maxLength: 253
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                          path:
                            description: A folder or a file on the volume.
                            maxLength: 512
                            nullable: true
                            pattern: ^[^\x00-\x1f\x7f]*$
                            type: string
                        required:
                        - claimName
                        type: object
                    type: object
                    x-kubernetes-validations:
                    - message: needs exactly one of s3, gcs, azure, volume
                      rule: '(has(self.s3) ? 1 : 0) + (has(self.gcs) ? 1 : 0) + (has(self.azure) ? 1 : 0) + (has(self.volume) ? 1 : 0) == 1'
                type: object
                x-kubernetes-validations:
                - message: needs exactly one of backup, location, file, files, archive, live
                  rule: '(has(self.backup) ? 1 : 0) + (has(self.location) ? 1 : 0) + (has(self.file) ? 1 : 0) + (has(self.files) ? 1 : 0) + (has(self.archive) ? 1 : 0) + (has(self.live) ? 1 : 0) == 1'
              scheduling:
                description: Where the pods may run, those of the sentinels too.
                nullable: true
                properties:
                  affinity:
                    description: Node and pod affinity, as in a pod.
                    nullable: true
                    properties:
                      nodeAffinity:
                        description: Describes node affinity scheduling rules for the pod.
                        properties:
                          preferredDuringSchedulingIgnoredDuringExecution:
                            description: The scheduler will prefer to schedule pods to nodes that satisfy the affinity expressions specified by this field, but it may choose a node that violates one or more of the expressions. The node that is most preferred is the one with the greatest sum of weights, i.e. for each node that meets all of the scheduling requirements (resource request, requiredDuringScheduling affinity expressions, etc.), compute a sum by iterating through the elements of this field and adding "weight" to the sum if the node matches the corresponding matchExpressions; the node(s) with the highest sum are the most preferred.
                            items:
                              description: An empty preferred scheduling term matches all objects with implicit weight 0 (i.e. it's a no-op). A null preferred scheduling term matches no objects (i.e. is also a no-op).
                              properties:
                                preference:
                                  description: A node selector term, associated with the corresponding weight.
                                  properties:
                                    matchExpressions:
                                      description: A list of node selector requirements by node's labels.
                                      items:
                                        description: A node selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: The label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: Represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists, DoesNotExist. Gt, and Lt.
                                            type: string
                                          values:
                                            description: An array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. If the operator is Gt or Lt, the values array must have a single element, which will be interpreted as an integer. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchFields:
                                      description: A list of node selector requirements by node's fields.
                                      items:
                                        description: A node selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: The label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: Represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists, DoesNotExist. Gt, and Lt.
                                            type: string
                                          values:
                                            description: An array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. If the operator is Gt or Lt, the values array must have a single element, which will be interpreted as an integer. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                  type: object
                                weight:
                                  description: Weight associated with matching the corresponding nodeSelectorTerm, in the range 1-100.
                                  format: int32
                                  type: integer
                              required:
                              - preference
                              - weight
                              type: object
                            type: array
                          requiredDuringSchedulingIgnoredDuringExecution:
                            description: If the affinity requirements specified by this field are not met at scheduling time, the pod will not be scheduled onto the node. If the affinity requirements specified by this field cease to be met at some point during pod execution (e.g. due to an update), the system may or may not try to eventually evict the pod from its node.
                            properties:
                              nodeSelectorTerms:
                                description: Required. A list of node selector terms. The terms are ORed.
                                items:
                                  description: A null or empty node selector term matches no objects. The requirements of them are ANDed. The TopologySelectorTerm type implements a subset of the NodeSelectorTerm.
                                  properties:
                                    matchExpressions:
                                      description: A list of node selector requirements by node's labels.
                                      items:
                                        description: A node selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: The label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: Represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists, DoesNotExist. Gt, and Lt.
                                            type: string
                                          values:
                                            description: An array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. If the operator is Gt or Lt, the values array must have a single element, which will be interpreted as an integer. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchFields:
                                      description: A list of node selector requirements by node's fields.
                                      items:
                                        description: A node selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: The label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: Represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists, DoesNotExist. Gt, and Lt.
                                            type: string
                                          values:
                                            description: An array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. If the operator is Gt or Lt, the values array must have a single element, which will be interpreted as an integer. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                  type: object
                                type: array
                            required:
                            - nodeSelectorTerms
                            type: object
                        type: object
                      podAffinity:
                        description: Describes pod affinity scheduling rules (e.g. co-locate this pod in the same node, zone, etc. as some other pod(s)).
                        properties:
                          preferredDuringSchedulingIgnoredDuringExecution:
                            description: The scheduler will prefer to schedule pods to nodes that satisfy the affinity expressions specified by this field, but it may choose a node that violates one or more of the expressions. The node that is most preferred is the one with the greatest sum of weights, i.e. for each node that meets all of the scheduling requirements (resource request, requiredDuringScheduling affinity expressions, etc.), compute a sum by iterating through the elements of this field and adding "weight" to the sum if the node has pods which matches the corresponding podAffinityTerm; the node(s) with the highest sum are the most preferred.
                            items:
                              description: The weights of all of the matched WeightedPodAffinityTerm fields are added per-node to find the most preferred node(s)
                              properties:
                                podAffinityTerm:
                                  description: Required. A pod affinity term, associated with the corresponding weight.
                                  properties:
                                    labelSelector:
                                      description: A label query over a set of resources, in this case pods. If it's null, this PodAffinityTerm matches with no Pods.
                                      properties:
                                        matchExpressions:
                                          description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                          items:
                                            description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                            properties:
                                              key:
                                                description: key is the label key that the selector applies to.
                                                type: string
                                              operator:
                                                description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                                type: string
                                              values:
                                                description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                          type: object
                                      type: object
                                    matchLabelKeys:
                                      description: MatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key in (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both matchLabelKeys and labelSelector. Also, matchLabelKeys cannot be set when labelSelector isn't set.
                                      items:
                                        type: string
                                      type: array
                                    mismatchLabelKeys:
                                      description: MismatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key notin (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both mismatchLabelKeys and labelSelector. Also, mismatchLabelKeys cannot be set when labelSelector isn't set.
                                      items:
                                        type: string
                                      type: array
                                    namespaceSelector:
                                      description: A label query over the set of namespaces that the term applies to. The term is applied to the union of the namespaces selected by this field and the ones listed in the namespaces field. null selector and null or empty namespaces list means "this pod's namespace". An empty selector ({}) matches all namespaces.
                                      properties:
                                        matchExpressions:
                                          description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                          items:
                                            description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                            properties:
                                              key:
                                                description: key is the label key that the selector applies to.
                                                type: string
                                              operator:
                                                description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                                type: string
                                              values:
                                                description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                          type: object
                                      type: object
                                    namespaces:
                                      description: namespaces specifies a static list of namespace names that the term applies to. The term is applied to the union of the namespaces listed in this field and the ones selected by namespaceSelector. null or empty namespaces list and null namespaceSelector means "this pod's namespace".
                                      items:
                                        type: string
                                      type: array
                                    topologyKey:
                                      description: This pod should be co-located (affinity) or not co-located (anti-affinity) with the pods matching the labelSelector in the specified namespaces, where co-located is defined as running on a node whose value of the label with key topologyKey matches that of any node on which any of the selected pods is running. Empty topologyKey is not allowed.
                                      type: string
                                  required:
                                  - topologyKey
                                  type: object
                                weight:
                                  description: weight associated with matching the corresponding podAffinityTerm, in the range 1-100.
                                  format: int32
                                  type: integer
                              required:
                              - podAffinityTerm
                              - weight
                              type: object
                            type: array
                          requiredDuringSchedulingIgnoredDuringExecution:
                            description: If the affinity requirements specified by this field are not met at scheduling time, the pod will not be scheduled onto the node. If the affinity requirements specified by this field cease to be met at some point during pod execution (e.g. due to a pod label update), the system may or may not try to eventually evict the pod from its node. When there are multiple elements, the lists of nodes corresponding to each podAffinityTerm are intersected, i.e. all terms must be satisfied.
                            items:
                              description: Defines a set of pods (namely those matching the labelSelector relative to the given namespace(s)) that this pod should be co-located (affinity) or not co-located (anti-affinity) with, where co-located is defined as running on a node whose value of the label with key <topologyKey> matches that of any node on which a pod of the set of pods is running
                              properties:
                                labelSelector:
                                  description: A label query over a set of resources, in this case pods. If it's null, this PodAffinityTerm matches with no Pods.
                                  properties:
                                    matchExpressions:
                                      description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                      items:
                                        description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: key is the label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                            type: string
                                          values:
                                            description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                      type: object
                                  type: object
                                matchLabelKeys:
                                  description: MatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key in (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both matchLabelKeys and labelSelector. Also, matchLabelKeys cannot be set when labelSelector isn't set.
                                  items:
                                    type: string
                                  type: array
                                mismatchLabelKeys:
                                  description: MismatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key notin (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both mismatchLabelKeys and labelSelector. Also, mismatchLabelKeys cannot be set when labelSelector isn't set.
                                  items:
                                    type: string
                                  type: array
                                namespaceSelector:
                                  description: A label query over the set of namespaces that the term applies to. The term is applied to the union of the namespaces selected by this field and the ones listed in the namespaces field. null selector and null or empty namespaces list means "this pod's namespace". An empty selector ({}) matches all namespaces.
                                  properties:
                                    matchExpressions:
                                      description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                      items:
                                        description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: key is the label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                            type: string
                                          values:
                                            description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                      type: object
                                  type: object
                                namespaces:
                                  description: namespaces specifies a static list of namespace names that the term applies to. The term is applied to the union of the namespaces listed in this field and the ones selected by namespaceSelector. null or empty namespaces list and null namespaceSelector means "this pod's namespace".
                                  items:
                                    type: string
                                  type: array
                                topologyKey:
                                  description: This pod should be co-located (affinity) or not co-located (anti-affinity) with the pods matching the labelSelector in the specified namespaces, where co-located is defined as running on a node whose value of the label with key topologyKey matches that of any node on which any of the selected pods is running. Empty topologyKey is not allowed.
                                  type: string
                              required:
                              - topologyKey
                              type: object
                            type: array
                        type: object
                      podAntiAffinity:
                        description: Describes pod anti-affinity scheduling rules (e.g. avoid putting this pod in the same node, zone, etc. as some other pod(s)).
                        properties:
                          preferredDuringSchedulingIgnoredDuringExecution:
                            description: The scheduler will prefer to schedule pods to nodes that satisfy the anti-affinity expressions specified by this field, but it may choose a node that violates one or more of the expressions. The node that is most preferred is the one with the greatest sum of weights, i.e. for each node that meets all of the scheduling requirements (resource request, requiredDuringScheduling anti-affinity expressions, etc.), compute a sum by iterating through the elements of this field and subtracting "weight" from the sum if the node has pods which matches the corresponding podAffinityTerm; the node(s) with the highest sum are the most preferred.
                            items:
                              description: The weights of all of the matched WeightedPodAffinityTerm fields are added per-node to find the most preferred node(s)
                              properties:
                                podAffinityTerm:
                                  description: Required. A pod affinity term, associated with the corresponding weight.
                                  properties:
                                    labelSelector:
                                      description: A label query over a set of resources, in this case pods. If it's null, this PodAffinityTerm matches with no Pods.
                                      properties:
                                        matchExpressions:
                                          description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                          items:
                                            description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                            properties:
                                              key:
                                                description: key is the label key that the selector applies to.
                                                type: string
                                              operator:
                                                description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                                type: string
                                              values:
                                                description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                          type: object
                                      type: object
                                    matchLabelKeys:
                                      description: MatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key in (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both matchLabelKeys and labelSelector. Also, matchLabelKeys cannot be set when labelSelector isn't set.
                                      items:
                                        type: string
                                      type: array
                                    mismatchLabelKeys:
                                      description: MismatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key notin (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both mismatchLabelKeys and labelSelector. Also, mismatchLabelKeys cannot be set when labelSelector isn't set.
                                      items:
                                        type: string
                                      type: array
                                    namespaceSelector:
                                      description: A label query over the set of namespaces that the term applies to. The term is applied to the union of the namespaces selected by this field and the ones listed in the namespaces field. null selector and null or empty namespaces list means "this pod's namespace". An empty selector ({}) matches all namespaces.
                                      properties:
                                        matchExpressions:
                                          description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                          items:
                                            description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                            properties:
                                              key:
                                                description: key is the label key that the selector applies to.
                                                type: string
                                              operator:
                                                description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                                type: string
                                              values:
                                                description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                          type: object
                                      type: object
                                    namespaces:
                                      description: namespaces specifies a static list of namespace names that the term applies to. The term is applied to the union of the namespaces listed in this field and the ones selected by namespaceSelector. null or empty namespaces list and null namespaceSelector means "this pod's namespace".
                                      items:
                                        type: string
                                      type: array
                                    topologyKey:
                                      description: This pod should be co-located (affinity) or not co-located (anti-affinity) with the pods matching the labelSelector in the specified namespaces, where co-located is defined as running on a node whose value of the label with key topologyKey matches that of any node on which any of the selected pods is running. Empty topologyKey is not allowed.
                                      type: string
                                  required:
                                  - topologyKey
                                  type: object
                                weight:
                                  description: weight associated with matching the corresponding podAffinityTerm, in the range 1-100.
                                  format: int32
                                  type: integer
                              required:
                              - podAffinityTerm
                              - weight
                              type: object
                            type: array
                          requiredDuringSchedulingIgnoredDuringExecution:
                            description: If the anti-affinity requirements specified by this field are not met at scheduling time, the pod will not be scheduled onto the node. If the anti-affinity requirements specified by this field cease to be met at some point during pod execution (e.g. due to a pod label update), the system may or may not try to eventually evict the pod from its node. When there are multiple elements, the lists of nodes corresponding to each podAffinityTerm are intersected, i.e. all terms must be satisfied.
                            items:
                              description: Defines a set of pods (namely those matching the labelSelector relative to the given namespace(s)) that this pod should be co-located (affinity) or not co-located (anti-affinity) with, where co-located is defined as running on a node whose value of the label with key <topologyKey> matches that of any node on which a pod of the set of pods is running
                              properties:
                                labelSelector:
                                  description: A label query over a set of resources, in this case pods. If it's null, this PodAffinityTerm matches with no Pods.
                                  properties:
                                    matchExpressions:
                                      description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                      items:
                                        description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: key is the label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                            type: string
                                          values:
                                            description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                      type: object
                                  type: object
                                matchLabelKeys:
                                  description: MatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key in (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both matchLabelKeys and labelSelector. Also, matchLabelKeys cannot be set when labelSelector isn't set.
                                  items:
                                    type: string
                                  type: array
                                mismatchLabelKeys:
                                  description: MismatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key notin (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both mismatchLabelKeys and labelSelector. Also, mismatchLabelKeys cannot be set when labelSelector isn't set.
                                  items:
                                    type: string
                                  type: array
                                namespaceSelector:
                                  description: A label query over the set of namespaces that the term applies to. The term is applied to the union of the namespaces selected by this field and the ones listed in the namespaces field. null selector and null or empty namespaces list means "this pod's namespace". An empty selector ({}) matches all namespaces.
                                  properties:
                                    matchExpressions:
                                      description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                      items:
                                        description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: key is the label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                            type: string
                                          values:
                                            description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                      type: object
                                  type: object
                                namespaces:
                                  description: namespaces specifies a static list of namespace names that the term applies to. The term is applied to the union of the namespaces listed in this field and the ones selected by namespaceSelector. null or empty namespaces list and null namespaceSelector means "this pod's namespace".
                                  items:
                                    type: string
                                  type: array
                                topologyKey:
                                  description: This pod should be co-located (affinity) or not co-located (anti-affinity) with the pods matching the labelSelector in the specified namespaces, where co-located is defined as running on a node whose value of the label with key topologyKey matches that of any node on which any of the selected pods is running. Empty topologyKey is not allowed.
                                  type: string
                              required:
                              - topologyKey
                              type: object
                            type: array
                        type: object
                    type: object
                  nodeSelector:
                    additionalProperties:
                      type: string
                    description: Labels that a node must have.
                    nullable: true
                    type: object
                  priorityClassName:
                    description: The PriorityClass of the pods.
                    nullable: true
                    type: string
                  tolerations:
                    description: Taints that the pods tolerate.
                    items:
                      description: The pod this Toleration is attached to tolerates any taint that matches the triple <key,value,effect> using the matching operator <operator>.
                      properties:
                        effect:
                          description: Effect indicates the taint effect to match. Empty means match all taint effects. When specified, allowed values are NoSchedule, PreferNoSchedule and NoExecute.
                          type: string
                        key:
                          description: Key is the taint key that the toleration applies to. Empty means match all taint keys. If the key is empty, operator must be Exists; this combination means to match all values and all keys.
                          type: string
                        operator:
                          description: Operator represents a key's relationship to the value. Valid operators are Exists, Equal, Lt, and Gt. Defaults to Equal. Exists is equivalent to wildcard for value, so that a pod can tolerate all taints of a particular category. Lt and Gt perform numeric comparisons (requires feature gate TaintTolerationComparisonOperators).
                          type: string
                        tolerationSeconds:
                          description: TolerationSeconds represents the period of time the toleration (which must be of effect NoExecute, otherwise this field is ignored) tolerates the taint. By default, it is not set, which means tolerate the taint forever (do not evict). Zero and negative values will be treated as 0 (evict immediately) by the system.
                          format: int64
                          type: integer
                        value:
                          description: Value is the taint value the toleration matches to. If the operator is Exists, the value should be empty, otherwise just a regular string.
                          type: string
                      type: object
                    nullable: true
                    type: array
                  topologySpreadConstraints:
                    description: How the pods spread over nodes or zones, as in a pod.
                    items:
                      description: TopologySpreadConstraint specifies how to spread matching pods among the given topology.
                      properties:
                        labelSelector:
                          description: LabelSelector is used to find matching pods. Pods that match this label selector are counted to determine the number of pods in their corresponding topology domain.
                          properties:
                            matchExpressions:
                              description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                              items:
                                description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                properties:
                                  key:
                                    description: key is the label key that the selector applies to.
                                    type: string
                                  operator:
                                    description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                    type: string
                                  values:
                                    description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                    items:
                                      type: string
                                    type: array
                                required:
                                - key
                                - operator
                                type: object
                              type: array
                            matchLabels:
                              additionalProperties:
                                type: string
                              description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                              type: object
                          type: object
                        matchLabelKeys:
                          description: |-
                            MatchLabelKeys is a set of pod label keys to select the pods over which spreading will be calculated. The keys are used to lookup values from the incoming pod labels, those key-value labels are ANDed with labelSelector to select the group of existing pods over which spreading will be calculated for the incoming pod. The same key is forbidden to exist in both MatchLabelKeys and LabelSelector. MatchLabelKeys cannot be set when LabelSelector isn't set. Keys that don't exist in the incoming pod labels will be ignored. A null or empty list means only match against labelSelector.

                            This is a beta field and requires the MatchLabelKeysInPodTopologySpread feature gate to be enabled (enabled by default).
                          items:
                            type: string
                          type: array
                        maxSkew:
                          description: 'MaxSkew describes the degree to which pods may be unevenly distributed. When `whenUnsatisfiable=DoNotSchedule`, it is the maximum permitted difference between the number of matching pods in the target topology and the global minimum. The global minimum is the minimum number of matching pods in an eligible domain or zero if the number of eligible domains is less than MinDomains. For example, in a 3-zone cluster, MaxSkew is set to 1, and pods with the same labelSelector spread as 2/2/1: In this case, the global minimum is 1. | zone1 | zone2 | zone3 | |  P P  |  P P  |   P   | - if MaxSkew is 1, incoming pod can only be scheduled to zone3 to become 2/2/2; scheduling it onto zone1(zone2) would make the ActualSkew(3-1) on zone1(zone2) violate MaxSkew(1). - if MaxSkew is 2, incoming pod can be scheduled onto any zone. When `whenUnsatisfiable=ScheduleAnyway`, it is used to give higher precedence to topologies that satisfy it. It''s a required field. Default value is 1 and 0 is not allowed.'
                          format: int32
                          type: integer
                        minDomains:
                          description: |-
                            MinDomains indicates a minimum number of eligible domains. When the number of eligible domains with matching topology keys is less than minDomains, Pod Topology Spread treats "global minimum" as 0, and then the calculation of Skew is performed. And when the number of eligible domains with matching topology keys equals or greater than minDomains, this value has no effect on scheduling. As a result, when the number of eligible domains is less than minDomains, scheduler won't schedule more than maxSkew Pods to those domains. If value is nil, the constraint behaves as if MinDomains is equal to 1. Valid values are integers greater than 0. When value is not nil, WhenUnsatisfiable must be DoNotSchedule.

                            For example, in a 3-zone cluster, MaxSkew is set to 2, MinDomains is set to 5 and pods with the same labelSelector spread as 2/2/2: | zone1 | zone2 | zone3 | |  P P  |  P P  |  P P  | The number of domains is less than 5(MinDomains), so "global minimum" is treated as 0. In this situation, new pod with the same labelSelector cannot be scheduled, because computed skew will be 3(3 - 0) if new Pod is scheduled to any of the three zones, it will violate MaxSkew.
                          format: int32
                          type: integer
                        nodeAffinityPolicy:
                          description: |-
                            NodeAffinityPolicy indicates how we will treat Pod's nodeAffinity/nodeSelector when calculating pod topology spread skew. Options are: - Honor: only nodes matching nodeAffinity/nodeSelector are included in the calculations. - Ignore: nodeAffinity/nodeSelector are ignored. All nodes are included in the calculations.

                            If this value is nil, the behavior is equivalent to the Honor policy.
                          type: string
                        nodeTaintsPolicy:
                          description: |-
                            NodeTaintsPolicy indicates how we will treat node taints when calculating pod topology spread skew. Options are: - Honor: nodes without taints, along with tainted nodes for which the incoming pod has a toleration, are included. - Ignore: node taints are ignored. All nodes are included.

                            If this value is nil, the behavior is equivalent to the Ignore policy.
                          type: string
                        topologyKey:
                          description: TopologyKey is the key of node labels. Nodes that have a label with this key and identical values are considered to be in the same topology. We consider each <key, value> as a "bucket", and try to put balanced number of pods into each bucket. We define a domain as a particular instance of a topology. Also, we define an eligible domain as a domain whose nodes meet the requirements of nodeAffinityPolicy and nodeTaintsPolicy. e.g. If TopologyKey is "kubernetes.io/hostname", each Node is a domain of that topology. And, if TopologyKey is "topology.kubernetes.io/zone", each zone is a domain of that topology. It's a required field.
                          type: string
                        whenUnsatisfiable:
                          description: |-
                            WhenUnsatisfiable indicates how to deal with a pod if it doesn't satisfy the spread constraint. - DoNotSchedule (default) tells the scheduler not to schedule it. - ScheduleAnyway tells the scheduler to schedule the pod in any location,
                              but giving higher precedence to topologies that would help reduce the
                              skew.
                            A constraint is considered "Unsatisfiable" for an incoming pod if and only if every possible node assignment for that pod would violate "MaxSkew" on some topology. For example, in a 3-zone cluster, MaxSkew is set to 1, and pods with the same labelSelector spread as 3/1/1: | zone1 | zone2 | zone3 | | P P P |   P   |   P   | If WhenUnsatisfiable is set to DoNotSchedule, incoming pod can only be scheduled to zone2(zone3) to become 3/2/1(3/1/2) as ActualSkew(2-1) on zone2(zone3) satisfies MaxSkew(1). In other words, the cluster can still be imbalanced, but scheduler won't make it *more* imbalanced. It's a required field.
                          type: string
                      required:
                      - maxSkew
                      - topologyKey
                      - whenUnsatisfiable
                      type: object
                    nullable: true
                    type: array
                type: object
              sentinel:
                description: The sentinels of the topology Sentinel.
                nullable: true
                properties:
                  count:
                    default: 3
                    description: How many sentinels run. A failover needs a majority of them, so an odd number is best.
                    format: int32
                    maximum: 9.0
                    minimum: 3.0
                    type: integer
                  downAfterMilliseconds:
                    default: 5000
                    description: How long a server may be silent before a sentinel finds it down.
                    format: int32
                    maximum: 3600000.0
                    minimum: 100.0
                    type: integer
                  failoverTimeoutMilliseconds:
                    default: 30000
                    description: How long a failover may take before it is given up and tried again.
                    format: int32
                    maximum: 3600000.0
                    minimum: 1000.0
                    type: integer
                  group:
                    default: mymaster
                    description: The name under which clients ask the sentinels for the primary. It cannot be changed.
                    maxLength: 64
                    pattern: ^[a-zA-Z0-9][-._a-zA-Z0-9]*$
                    type: string
                  parallelSyncs:
                    default: 1
                    description: How many replicas are pointed at a new primary at one time.
                    format: int32
                    maximum: 15.0
                    minimum: 1.0
                    type: integer
                  podTemplate:
                    description: As spec.podTemplate, for the sentinels' pods. Their container is named "server" too.
                    nullable: true
                    type: object
                    x-kubernetes-map-type: atomic
                    x-kubernetes-preserve-unknown-fields: true
                  quorum:
                    description: How many sentinels must find the primary down before a failover. Left out, it is a majority of count.
                    format: int32
                    maximum: 9.0
                    minimum: 1.0
                    nullable: true
                    type: integer
                  resources:
                    description: CPU and memory of each sentinel. Left out, it requests 10m and 32Mi, and is limited to 128Mi.
                    nullable: true
                    properties:
                      limits:
                        additionalProperties:
                          maxLength: 32
                          minimum: 0.0
                          x-kubernetes-int-or-string: true
                        description: The most that the server may use, by resource name. A memory limit must be 32Mi or more.
                        nullable: true
                        type: object
                      requests:
                        additionalProperties:
                          maxLength: 32
                          minimum: 0.0
                          x-kubernetes-int-or-string: true
                        description: What the scheduler reserves, by resource name, such as cpu and memory.
                        nullable: true
                        type: object
                    type: object
                    x-kubernetes-validations:
                    - fieldPath: .requests.cpu
                      message: must be an amount such as 500m or 2
                      rule: '!has(self.requests) || !has(self.requests.cpu) || isQuantity(string(self.requests[''cpu''])) && quantity(string(self.requests[''cpu''])).compareTo(quantity(''0'')) >= 0'
                    - fieldPath: .requests.memory
                      message: must be an amount such as 512Mi or 2Gi
                      rule: '!has(self.requests) || !has(self.requests.memory) || isQuantity(string(self.requests[''memory''])) && quantity(string(self.requests[''memory''])).compareTo(quantity(''0'')) >= 0'
                    - fieldPath: .limits.cpu
                      message: must be an amount such as 500m or 2
                      rule: '!has(self.limits) || !has(self.limits.cpu) || isQuantity(string(self.limits[''cpu''])) && quantity(string(self.limits[''cpu''])).compareTo(quantity(''0'')) >= 0'
                    - fieldPath: .limits.memory
                      message: must be an amount such as 512Mi or 2Gi, and 32Mi or more; 512m is half a byte
                      rule: '!has(self.limits) || !has(self.limits.memory) || isQuantity(string(self.limits[''memory''])) && quantity(string(self.limits[''memory''])).compareTo(quantity(''32Mi'')) >= 0'
                type: object
                x-kubernetes-validations:
                - fieldPath: .quorum
                  message: cannot be more than count
                  rule: '!has(self.quorum) || self.quorum <= self.count'
              service:
                description: The Service that clients connect to. Left out, it is a ClusterIP.
                nullable: true
                properties:
                  annotations:
                    additionalProperties:
                      type: string
                    description: Its annotations, as for a cloud's load balancer.
                    nullable: true
                    type: object
                  loadBalancerSourceRanges:
                    description: The networks that a load balancer lets in. Left out, it lets in all.
                    items:
                      type: string
                    nullable: true
                    type: array
                  type:
                    default: ClusterIP
                    description: The Service's type.
                    enum:
                    - ClusterIP
                    - NodePort
                    - LoadBalancer
                    type: string
                type: object
                x-kubernetes-validations:
                - fieldPath: .loadBalancerSourceRanges
                  message: needs type LoadBalancer
                  rule: self.type == 'LoadBalancer' || !has(self.loadBalancerSourceRanges)
              settings:
                additionalProperties:
                  description: IntOrString is a type that can hold an int32 or a string.  When used in JSON or YAML marshalling and unmarshalling, it produces or consumes the inner type.  This allows you to have, for example, a JSON field that can accept a name or number.
                  x-kubernetes-int-or-string: true
                description: |-
                  Settings of redis.conf by their lower-case names, with values as CONFIG SET takes them. Quote "yes" and "no".
                  Settings that the operator manages, or that hold secrets, are refused.
                maxProperties: 256
                nullable: true
                type: object
                x-kubernetes-validations:
                - message: a setting is not the lower-case name of a setting
                  messageExpression: '''%s is not the lower-case name of a setting''.format([self.filter(name, !name.matches(''^[a-z][a-z0-9_.-]{0,63}$''))[0]])'
                  rule: '!self.exists(name, !name.matches(''^[a-z][a-z0-9_.-]{0,63}$''))'
                - message: a setting is managed by the operator
                  messageExpression: '''%s is managed by the operator''.format([self.filter(name, name.matches(''^(admin-.*|appenddirname|appendfilename|bind|cluster-announce-.*|cluster-config-file|cluster-enabled|cluster-port|daemonize|dbfilename|deployment-id|dir|http-.*|include|loadmodule|logfile|member-name|pidfile|port|replica-announce-.*|replicaof|sentinel.*|slave-announce-.*|slaveof|supervised|tls-.*|unixsocket.*)$''))[0]])'
                  rule: '!self.exists(name, name.matches(''^(admin-.*|appenddirname|appendfilename|bind|cluster-announce-.*|cluster-config-file|cluster-enabled|cluster-port|daemonize|dbfilename|deployment-id|dir|http-.*|include|loadmodule|logfile|member-name|pidfile|port|replica-announce-.*|replicaof|sentinel.*|slave-announce-.*|slaveof|supervised|tls-.*|unixsocket.*)$''))'
                - message: 'a setting concerns secrets, which do not belong here: use spec.auth'
                  messageExpression: '''%s concerns secrets, which do not belong here: use spec.auth''.format([self.filter(name, name.matches(''^(aclfile.*|masterauth.*|masteruser|primaryauth.*|primaryuser|requirepass.*|user)$''))[0]])'
                  rule: '!self.exists(name, name.matches(''^(aclfile.*|masterauth.*|masteruser|primaryauth.*|primaryuser|requirepass.*|user)$''))'
                - message: 'durability is a field of its own: use spec.durability'
                  rule: '!(''durability'' in self)'
              shards:
                description: |-
                  How many shards a Cluster has. Changing it moves slots, with no loss. `kubectl scale` sets it too.
                  It takes 3 for the nodes to fail over without the operator.
                format: int32
                maximum: 100.0
                minimum: 2.0
                nullable: true
                type: integer
              storage:
                description: A volume for each server. Leave it out for a cache with no disk. It cannot be added or removed later.
                nullable: true
                properties:
                  size:
                    description: The size of each volume, such as 1Gi. A save needs room for two dumps. It can grow if the StorageClass allows.
                    maxLength: 32
                    minimum: 0.0
                    x-kubernetes-int-or-string: true
                  storageClassName:
                    description: The StorageClass of the volumes. Left out, it is the cluster's default.
                    maxLength: 253
                    nullable: true
                    pattern: ^([a-z0-9]([-.a-z0-9]*[a-z0-9])?)?$
                    type: string
                  whenDeleted:
                    description: What becomes of the volumes when this resource is deleted. Left out, it is Retain.
                    enum:
                    - Retain
                    - Delete
                    - null
                    nullable: true
                    type: string
                required:
                - size
                type: object
                x-kubernetes-validations:
                - fieldPath: .size
                  message: must be 1Mi or more, in units such as Mi or Gi, with no B
                  rule: isQuantity(string(self.size)) && quantity(string(self.size)).compareTo(quantity('1Mi')) >= 0
                - fieldPath: .storageClassName
                  message: cannot be changed
                  rule: has(self.storageClassName) == has(oldSelf.storageClassName) && (!has(self.storageClassName) || self.storageClassName == oldSelf.storageClassName)
              tls:
                description: |-
                  Encrypts the traffic of clients, replicas, sentinels, the cluster bus and the operator. {} is enough. A running
                  deployment gains or loses it through mode Preferred.
                nullable: true
                properties:
                  altNames:
                    description: More host names or IP addresses for the operator's certificate.
                    items:
                      maxLength: 253
                      pattern: ^[-.:*a-zA-Z0-9]+$
                      type: string
                    maxItems: 64
                    nullable: true
                    type: array
                  mode:
                    description: |-
                      Left out, it is Required. Preferred also lets clients without TLS in, on the same ports. So does Accepted, with which
                      the members and the connection Secrets do not use TLS either.
                    enum:
                    - None
                    - Accepted
                    - Preferred
                    - Required
                    - null
                    nullable: true
                    type: string
                  requireClientCertificate:
                    description: Clients must show a certificate that ca.crt has signed, as well as a password.
                    nullable: true
                    type: boolean
                  secretName:
                    description: |-
                      A Secret with tls.crt, tls.key and perhaps ca.crt, as cert-manager writes it.
                      Left out, the operator keeps an authority of its own, and renews the certificate.
                    maxLength: 253
                    nullable: true
                    pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                    type: string
                type: object
                x-kubernetes-validations:
                - fieldPath: .altNames
                  message: is for the operator's own certificate, and not for one from secretName
                  rule: '!has(self.secretName) || !has(self.altNames)'
                - fieldPath: .mode
                  message: 'cannot be None: remove spec.tls'
                  rule: '!has(self.mode) || self.mode != ''None'''
              topology:
                default: Standalone
                description: |-
                  How the servers are arranged. Standalone is one server. Sentinel is a primary, its replicas, and sentinels
                  that replace a primary that fails. Cluster shares the keys among shards. Standalone can be changed to Sentinel,
                  and keeps its data.
                enum:
                - Standalone
                - Sentinel
                - Cluster
                type: string
            type: object
            x-kubernetes-validations:
            - fieldPath: .storage
              message: cannot be added or removed after creation
              rule: has(self.storage) == has(oldSelf.storage)
            - fieldPath: .tls
              message: cannot be added or removed at one stroke, which would cut off the clients; go through mode Preferred
              rule: has(self.tls) == has(oldSelf.tls) || (has(self.tls) && has(self.tls.mode) && self.tls.mode != 'Required') || (has(oldSelf.tls) && has(oldSelf.tls.mode) && oldSelf.tls.mode != 'Required')
            - fieldPath: .hibernate
              message: needs storage, or the data would be lost
              rule: '!has(self.hibernate) || !self.hibernate || has(self.storage)'
            - fieldPath: .restore
              message: is for a new resource alone
              rule: '!has(self.restore) || has(oldSelf.restore)'
            - fieldPath: .restore
              message: cannot be changed to or from a live copy
              rule: '!has(self.restore) || has(self.restore.live) == (has(oldSelf.restore) && has(oldSelf.restore.live))'
            - fieldPath: .replicas
              message: needs topology Sentinel or Cluster
              rule: self.topology != 'Standalone' || !has(self.replicas) || self.replicas == 0
            - fieldPath: .durability
              message: Quorum needs topology Sentinel or Cluster
              rule: '!has(self.durability) || self.durability != ''Quorum'' || self.topology != ''Standalone'''
            - fieldPath: .replicas
              message: must be 2 or more for durability Quorum
              rule: '!has(self.durability) || self.durability != ''Quorum'' || (has(self.replicas) ? self.replicas >= 2 : self.topology != ''Cluster'')'
            - fieldPath: .shards
              message: is required for topology Cluster
              rule: self.topology != 'Cluster' || has(self.shards)
            - fieldPath: .shards
              message: is for topology Cluster, and so is kubectl scale; to scale Sentinel, change spec.replicas
              rule: self.topology == 'Cluster' || !has(self.shards)
            - fieldPath: .externalAccess
              message: needs topology Sentinel or Cluster
              rule: self.topology != 'Standalone' || !has(self.externalAccess)
            - fieldPath: .rebalance
              message: needs topology Cluster
              rule: self.topology == 'Cluster' || !has(self.rebalance)
            - fieldPath: .sentinel
              message: needs topology Sentinel
              rule: self.topology == 'Sentinel' || !has(self.sentinel)
            - fieldPath: .topology
              message: can only be changed from Standalone to Sentinel
              rule: self.topology == oldSelf.topology || (oldSelf.topology == 'Standalone' && self.topology == 'Sentinel')
            - fieldPath: .sentinel.group
              message: cannot be changed, as clients know the primary by it
              rule: 'oldSelf.topology != ''Sentinel'' || (has(self.sentinel) ? self.sentinel.group : ''mymaster'') == (has(oldSelf.sentinel) ? oldSelf.sentinel.group : ''mymaster'')'
          status:
            default:
              observedGeneration: -1
            description: The state of the deployment.
            nullable: true
            properties:
              archive:
                description: Where spec.archive goes, and what can be restored from it.
                nullable: true
                properties:
                  error:
                    description: Why the archive is not current, or why a base or the retention has failed.
                    nullable: true
                    type: string
                  location:
                    description: The archive's folder. It is what spec.restore.archive.location of a Redshank takes.
                    properties:
                      azure:
                        description: In Azure Blob Storage.
                        nullable: true
                        properties:
                          account:
                            description: The storage account.
                            maxLength: 24
                            pattern: ^[a-z0-9]+$
                            type: string
                          container:
                            description: The container, which must exist.
                            maxLength: 63
                            pattern: ^[-a-z0-9]+$
                            type: string
                          credentialsSecret:
                            description: |-
                              A Secret with AZURE_STORAGE_KEY or AZURE_STORAGE_SAS_TOKEN.
                              It may also have in ca.crt the authority of a private endpoint.
                            maxLength: 253
                            nullable: true
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                          endpoint:
                            description: A URL in place of https://ACCOUNT.blob.core.windows.net.
                            maxLength: 512
                            nullable: true
                            pattern: ^https?://[-.:\[\]a-zA-Z0-9]+(/[-._/a-zA-Z0-9]*)?$
                            type: string
                          path:
                            description: A folder or a file in the container.
                            maxLength: 512
                            nullable: true
                            pattern: ^[^\x00-\x1f\x7f]*$
                            type: string
                          serviceAccountName:
                            description: In place of that Secret, a ServiceAccount to which the cloud gives credentials.
                            maxLength: 253
                            nullable: true
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                        required:
                        - account
                        - container
                        type: object
                      gcs:
                        description: In Google Cloud Storage.
                        nullable: true
                        properties:
                          bucket:
                            description: The bucket, which must exist.
                            maxLength: 222
                            pattern: ^[-._a-z0-9]+$
                            type: string
                          credentialsSecret:
                            description: |-
                              A Secret with GOOGLE_SERVICE_ACCOUNT_KEY, the JSON key of a service account.
                              It may also have in ca.crt the authority of a private endpoint.
                            maxLength: 253
                            nullable: true
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                          endpoint:
                            description: A URL in place of https://storage.googleapis.com.
                            maxLength: 512
                            nullable: true
                            pattern: ^https?://[-.:\[\]a-zA-Z0-9]+(/[-._/a-zA-Z0-9]*)?$
                            type: string
                          path:
                            description: A folder or a file in the bucket.
                            maxLength: 512
                            nullable: true
                            pattern: ^[^\x00-\x1f\x7f]*$
                            type: string
                          serviceAccountName:
                            description: In place of that Secret, a ServiceAccount to which the cloud gives credentials.
                            maxLength: 253
                            nullable: true
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                        required:
                        - bucket
                        type: object
                      s3:
                        description: In S3, or in a store that is compatible with it.
                        nullable: true
                        properties:
                          bucket:
                            description: The bucket, which must exist.
                            maxLength: 255
                            pattern: ^[-._a-zA-Z0-9]+$
                            type: string
                          checksums:
                            description: Each upload carries a SHA-256 checksum, which a bucket with Object Lock needs and some stores refuse.
                            nullable: true
                            type: boolean
                          credentialsSecret:
                            description: |-
                              A Secret with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. It may also have AWS_SESSION_TOKEN, and in ca.crt the
                              authority of a private store.
                            maxLength: 253
                            nullable: true
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                          encryption:
                            description: How the store encrypts what is written. Left out, the bucket decides.
                            nullable: true
                            properties:
                              bucketKey:
                                description: For KMS, whether to use an S3 Bucket Key, which saves calls to KMS. Left out, the bucket decides.
                                nullable: true
                                type: boolean
                              kmsKeyId:
                                description: For KMS, the key's id, alias or ARN. Left out, it is the account's key for S3.
                                maxLength: 2048
                                nullable: true
                                pattern: ^[-:/_a-zA-Z0-9]+$
                                type: string
                              type:
                                description: |-
                                  AES256 is with the store's own keys, and KMS with a key of AWS KMS. CustomerKey is with AWS_SSE_CUSTOMER_KEY of
                                  credentialsSecret, 32 bytes in base64, without which the files cannot be read.
                                enum:
                                - AES256
                                - KMS
                                - CustomerKey
                                type: string
                            required:
                            - type
                            type: object
                          endpoint:
                            description: The URL of a store other than AWS, such as https://s3.example.com.
                            maxLength: 512
                            nullable: true
                            pattern: ^https?://[-.:\[\]a-zA-Z0-9]+(/[-._/a-zA-Z0-9]*)?$
                            type: string
                          path:
                            description: A folder or a file in the bucket.
                            maxLength: 512
                            nullable: true
                            pattern: ^[^\x00-\x1f\x7f]*$
                            type: string
                          region:
                            description: Left out, it is us-east-1.
                            maxLength: 64
                            nullable: true
                            pattern: ^[-a-zA-Z0-9]+$
                            type: string
                          serviceAccountName:
                            description: In place of that Secret, a ServiceAccount to which the cloud gives credentials.
                            maxLength: 253
                            nullable: true
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                          virtualHosted:
                            description: The bucket is part of the host name, and not of the path. An endpoint is still given without it.
                            nullable: true
                            type: boolean
                        required:
                        - bucket
                        type: object
                      volume:
                        description: On a volume.
                        nullable: true
                        properties:
                          claimName:
                            description: A PersistentVolumeClaim in this namespace.
                            maxLength: 253
                            pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                            type: string
                          path:
                            description: A folder or a file on the volume.
                            maxLength: 512
                            nullable: true
                            pattern: ^[^\x00-\x1f\x7f]*$
                            type: string
                        required:
                        - claimName
                        type: object
                    type: object
                    x-kubernetes-validations:
                    - message: needs exactly one of s3, gcs, azure, volume
                      rule: '(has(self.s3) ? 1 : 0) + (has(self.gcs) ? 1 : 0) + (has(self.azure) ? 1 : 0) + (has(self.volume) ? 1 : 0) == 1'
                  movesHeldSince:
                    description: When slots first waited for a new shard to be archived, in the change that is under way.
                    format: date-time
                    nullable: true
                    type: string
                  windows:
                    description: |-
                      The instants that can be restored, oldest first, as the archiver last reported them. What lies between two is a
                      gap. Only the newest 32 are listed.
                    items:
                      properties:
                        from:
                          description: Its first second.
                          format: date-time
                          type: string
                        until:
                          description: Its last second. It is absent from a window that was still growing.
                          format: date-time
                          nullable: true
                          type: string
                      required:
                      - from
                      type: object
                    type: array
                required:
                - location
                type: object
              balancedFor:
                description: A digest of the shards and the request for which memory was last evened out.
                nullable: true
                type: string
              conditions:
                description: |-
                  Ready is True while the deployment serves. Progressing is True while it does not match the spec, and says why.
                  Then either Reconciling is True, or Stalled if only a change can help. With spec.archive, Archiving is True while
                  the archive keeps up.
                items:
                  description: Condition contains details for one aspect of the current state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: lastTransitionTime is the last time the condition transitioned from one status to another. This should be when the underlying condition changed.  If that is not known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: message is a human readable message indicating details about the transition. This may be an empty string.
                      type: string
                    observedGeneration:
                      description: observedGeneration represents the .metadata.generation that the condition was set based upon. For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date with respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: reason contains a programmatic identifier indicating the reason for the condition's last transition. Producers of specific condition types may define expected values and meanings for this field, and whether the values are considered a guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              defaultImage:
                description: The image that is used for as long as spec.image is left out.
                nullable: true
                type: string
              downSince:
                description: Since when it has not been Ready.
                format: date-time
                nullable: true
                type: string
              durability:
                description: |-
                  The durability in effect. It is Quorum from when every shard has served with one, until that is being turned
                  off. It is absent if it is Async and the spec names none.
                enum:
                - Async
                - Quorum
                - null
                nullable: true
                type: string
              epoch:
                description: The highest epoch of any election that the operator has seen. It outlasts the sentinels, which have no disk.
                format: int64
                nullable: true
                type: integer
              failure:
                description: Why it failed.
                nullable: true
                properties:
                  message:
                    description: The cause.
                    type: string
                  reason:
                    description: SwitchoverFailed or MoveFailed.
                    type: string
                required:
                - message
                - reason
                type: object
              members:
                description: The servers, and then the sentinels.
                items:
                  properties:
                    lagBytes:
                      description: What a replica has yet to acknowledge. It is 0 below 1 MiB, and is rounded down to a power of two.
                      format: int64
                      nullable: true
                      type: integer
                    lagSeconds:
                      description: The time since a replica last acknowledged anything. It is 0 below 4, and is rounded down to a power of two.
                      format: int64
                      nullable: true
                      type: integer
                    message:
                      description: Why it does not do its part yet. It is absent from a member that does.
                      nullable: true
                      type: string
                    pod:
                      description: The name of its pod.
                      type: string
                    role:
                      description: 'What it says that it is: primary, replica, sentinel or unassigned. It is unknown while it does not answer.'
                      type: string
                    slots:
                      description: How many slots it owns, if it is a primary in a Cluster.
                      format: int32
                      nullable: true
                      type: integer
                  required:
                  - pod
                  - role
                  type: object
                type: array
              observedGeneration:
                description: The generation of the spec that this status describes.
                format: int64
                nullable: true
                type: integer
              oldPasswordsExpire:
                description: When the last password that has been replaced stops working.
                format: date-time
                nullable: true
                type: string
              operation:
                description: The disruptive step under way. It is recorded before it is taken.
                nullable: true
                properties:
                  pod:
                    description: The pod that it is done to.
                    type: string
                  podUID:
                    description: That pod's UID, so that the step is never repeated on its successor.
                    type: string
                  type:
                    description: What is being done.
                    enum:
                    - Restart
                    - Switchover
                    - Appoint
                    - MoveSlots
                    - ForceQuorum
                    type: string
                required:
                - pod
                - podUID
                - type
                type: object
              primary:
                description: The pod that is the primary, or that last was. A Cluster has its primaries in members.
                nullable: true
                type: string
              quorums:
                description: Each shard's quorum, while any server has one.
                items:
                  properties:
                    forcedAt:
                      description: When the operator last had it go on without a majority's state. Acknowledged writes may have been lost then.
                      format: date-time
                      nullable: true
                      type: string
                    margin:
                      description: How many more members can fail while it goes on serving. It is absent while it does not serve.
                      format: int32
                      nullable: true
                      type: integer
                    members:
                      description: How many servers are members, whether they answer or not.
                      format: int32
                      nullable: true
                      type: integer
                    message:
                      description: Which of its pods share a node, and so can fail together. It is absent if none do.
                      nullable: true
                      type: string
                    shard:
                      description: The number of the shard. It is 0 under Sentinel.
                      format: int32
                      type: integer
                    state:
                      description: |-
                        What its primary says: Serving, Unfounded, Waiting for a majority, or Lost. It is Unknown while no primary
                        reports a quorum.
                      type: string
                  required:
                  - shard
                  - state
                  type: object
                type: array
              refusal:
                description: What a server has said against the settings of a generation of the spec.
                nullable: true
                properties:
                  generation:
                    description: The generation that was refused.
                    format: int64
                    nullable: true
                    type: integer
                  message:
                    description: The setting and the cause.
                    type: string
                required:
                - message
                type: object
              restore:
                description: How far spec.restore has got.
                nullable: true
                properties:
                  error:
                    description: Why the last one did.
                    nullable: true
                    type: string
                  failures:
                    description: How many attempts have failed.
                    format: int32
                    nullable: true
                    type: integer
                  keys:
                    description: How many keys were restored.
                    format: int64
                    nullable: true
                    type: integer
                  lagBytes:
                    description: How far a live copy is behind its source. It is 0 below 1 KiB, and is rounded down to a power of two.
                    format: int64
                    nullable: true
                    type: integer
                  phase:
                    description: Loading replaces the servers' data. In Loaded they have it, and the Services are about to open.
                    enum:
                    - Loading
                    - Loaded
                    - Complete
                    type: string
                required:
                - phase
                type: object
              restores:
                description: The operator's record of the restores in place. Each RedshankRestore has a status of its own.
                nullable: true
                properties:
                  completed:
                    description: Digests of the names and specs of the last 32 that were completed. None of those is run again.
                    items:
                      type: string
                    type: array
                  current:
                    description: The restore that is under way.
                    nullable: true
                    properties:
                      digest:
                        description: A digest of its name and its spec.
                        type: string
                      durability:
                        default: Async
                        description: The durability at that time.
                        enum:
                        - Async
                        - Quorum
                        type: string
                      error:
                        description: Why the restore is given up. Any load from then on is of the preserved backup.
                        nullable: true
                        type: string
                      failures:
                        default: 0
                        description: How many attempts at it have failed.
                        format: int32
                        type: integer
                      isTemporary:
                        default: false
                        description: That folder was made from the archive, and is purged at the end.
                        type: boolean
                      keys:
                        description: How many keys they took.
                        format: int64
                        nullable: true
                        type: integer
                      lastFailure:
                        description: Why the last one did.
                        nullable: true
                        type: string
                      name:
                        description: The name of its RedshankRestore.
                        type: string
                      preserved:
                        description: The folder of the preserved backup, once that is complete.
                        nullable: true
                        properties:
                          azure:
                            description: In Azure Blob Storage.
                            nullable: true
                            properties:
                              account:
                                description: The storage account.
                                maxLength: 24
                                pattern: ^[a-z0-9]+$
                                type: string
                              container:
                                description: The container, which must exist.
                                maxLength: 63
                                pattern: ^[-a-z0-9]+$
                                type: string
                              credentialsSecret:
                                description: |-
                                  A Secret with AZURE_STORAGE_KEY or AZURE_STORAGE_SAS_TOKEN.
                                  It may also have in ca.crt the authority of a private endpoint.
                                maxLength: 253
                                nullable: true
                                pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                type: string
                              endpoint:
                                description: A URL in place of https://ACCOUNT.blob.core.windows.net.
                                maxLength: 512
                                nullable: true
                                pattern: ^https?://[-.:\[\]a-zA-Z0-9]+(/[-._/a-zA-Z0-9]*)?$
                                type: string
                              path:
                                description: A folder or a file in the container.
                                maxLength: 512
                                nullable: true
                                pattern: ^[^\x00-\x1f\x7f]*$
                                type: string
                              serviceAccountName:
                                description: In place of that Secret, a ServiceAccount to which the cloud gives credentials.
                                maxLength: 253
                                nullable: true
                                pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                type: string
                            required:
                            - account
                            - container
                            type: object
                          gcs:
                            description: In Google Cloud Storage.
                            nullable: true
                            properties:
                              bucket:
                                description: The bucket, which must exist.
                                maxLength: 222
                                pattern: ^[-._a-z0-9]+$
                                type: string
                              credentialsSecret:
                                description: |-
                                  A Secret with GOOGLE_SERVICE_ACCOUNT_KEY, the JSON key of a service account.
                                  It may also have in ca.crt the authority of a private endpoint.
                                maxLength: 253
                                nullable: true
                                pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                type: string
                              endpoint:
                                description: A URL in place of https://storage.googleapis.com.
                                maxLength: 512
                                nullable: true
                                pattern: ^https?://[-.:\[\]a-zA-Z0-9]+(/[-._/a-zA-Z0-9]*)?$
                                type: string
                              path:
                                description: A folder or a file in the bucket.
                                maxLength: 512
                                nullable: true
                                pattern: ^[^\x00-\x1f\x7f]*$
                                type: string
                              serviceAccountName:
                                description: In place of that Secret, a ServiceAccount to which the cloud gives credentials.
                                maxLength: 253
                                nullable: true
                                pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                type: string
                            required:
                            - bucket
                            type: object
                          s3:
                            description: In S3, or in a store that is compatible with it.
                            nullable: true
                            properties:
                              bucket:
                                description: The bucket, which must exist.
                                maxLength: 255
                                pattern: ^[-._a-zA-Z0-9]+$
                                type: string
                              checksums:
                                description: Each upload carries a SHA-256 checksum, which a bucket with Object Lock needs and some stores refuse.
                                nullable: true
                                type: boolean
                              credentialsSecret:
                                description: |-
                                  A Secret with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. It may also have AWS_SESSION_TOKEN, and in ca.crt the
                                  authority of a private store.
                                maxLength: 253
                                nullable: true
                                pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                type: string
                              encryption:
                                description: How the store encrypts what is written. Left out, the bucket decides.
                                nullable: true
                                properties:
                                  bucketKey:
                                    description: For KMS, whether to use an S3 Bucket Key, which saves calls to KMS. Left out, the bucket decides.
                                    nullable: true
                                    type: boolean
                                  kmsKeyId:
                                    description: For KMS, the key's id, alias or ARN. Left out, it is the account's key for S3.
                                    maxLength: 2048
                                    nullable: true
                                    pattern: ^[-:/_a-zA-Z0-9]+$
                                    type: string
                                  type:
                                    description: |-
                                      AES256 is with the store's own keys, and KMS with a key of AWS KMS. CustomerKey is with AWS_SSE_CUSTOMER_KEY of
                                      credentialsSecret, 32 bytes in base64, without which the files cannot be read.
                                    enum:
                                    - AES256
                                    - KMS
                                    - CustomerKey
                                    type: string
                                required:
                                - type
                                type: object
                              endpoint:
                                description: The URL of a store other than AWS, such as https://s3.example.com.
                                maxLength: 512
                                nullable: true
                                pattern: ^https?://[-.:\[\]a-zA-Z0-9]+(/[-._/a-zA-Z0-9]*)?$
                                type: string
                              path:
                                description: A folder or a file in the bucket.
                                maxLength: 512
                                nullable: true
                                pattern: ^[^\x00-\x1f\x7f]*$
                                type: string
                              region:
                                description: Left out, it is us-east-1.
                                maxLength: 64
                                nullable: true
                                pattern: ^[-a-zA-Z0-9]+$
                                type: string
                              serviceAccountName:
                                description: In place of that Secret, a ServiceAccount to which the cloud gives credentials.
                                maxLength: 253
                                nullable: true
                                pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                type: string
                              virtualHosted:
                                description: The bucket is part of the host name, and not of the path. An endpoint is still given without it.
                                nullable: true
                                type: boolean
                            required:
                            - bucket
                            type: object
                          volume:
                            description: On a volume.
                            nullable: true
                            properties:
                              claimName:
                                description: A PersistentVolumeClaim in this namespace.
                                maxLength: 253
                                pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                type: string
                              path:
                                description: A folder or a file on the volume.
                                maxLength: 512
                                nullable: true
                                pattern: ^[^\x00-\x1f\x7f]*$
                                type: string
                            required:
                            - claimName
                            type: object
                        type: object
                        x-kubernetes-validations:
                        - message: needs exactly one of s3, gcs, azure, volume
                          rule: '(has(self.s3) ? 1 : 0) + (has(self.gcs) ? 1 : 0) + (has(self.azure) ? 1 : 0) + (has(self.volume) ? 1 : 0) == 1'
                      primaries:
                        description: A digest of the primaries that were loaded, and of their slots.
                        nullable: true
                        type: string
                      shards:
                        default: 0
                        description: How many shards there were when the clients were locked out.
                        format: int32
                        type: integer
                      since:
                        description: When that began, or its last attempt failed.
                        format: date-time
                        type: string
                      source:
                        description: The folder of the backup that is loaded.
                        nullable: true
                        properties:
                          azure:
                            description: In Azure Blob Storage.
                            nullable: true
                            properties:
                              account:
                                description: The storage account.
                                maxLength: 24
                                pattern: ^[a-z0-9]+$
                                type: string
                              container:
                                description: The container, which must exist.
                                maxLength: 63
                                pattern: ^[-a-z0-9]+$
                                type: string
                              credentialsSecret:
                                description: |-
                                  A Secret with AZURE_STORAGE_KEY or AZURE_STORAGE_SAS_TOKEN.
                                  It may also have in ca.crt the authority of a private endpoint.
                                maxLength: 253
                                nullable: true
                                pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                type: string
                              endpoint:
                                description: A URL in place of https://ACCOUNT.blob.core.windows.net.
                                maxLength: 512
                                nullable: true
                                pattern: ^https?://[-.:\[\]a-zA-Z0-9]+(/[-._/a-zA-Z0-9]*)?$
                                type: string
                              path:
                                description: A folder or a file in the container.
                                maxLength: 512
                                nullable: true
                                pattern: ^[^\x00-\x1f\x7f]*$
                                type: string
                              serviceAccountName:
                                description: In place of that Secret, a ServiceAccount to which the cloud gives credentials.
                                maxLength: 253
                                nullable: true
                                pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                type: string
                            required:
                            - account
                            - container
                            type: object
                          gcs:
                            description: In Google Cloud Storage.
                            nullable: true
                            properties:
                              bucket:
                                description: The bucket, which must exist.
                                maxLength: 222
                                pattern: ^[-._a-z0-9]+$
                                type: string
                              credentialsSecret:
                                description: |-
                                  A Secret with GOOGLE_SERVICE_ACCOUNT_KEY, the JSON key of a service account.
                                  It may also have in ca.crt the authority of a private endpoint.
                                maxLength: 253
                                nullable: true
                                pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                type: string
                              endpoint:
                                description: A URL in place of https://storage.googleapis.com.
                                maxLength: 512
                                nullable: true
                                pattern: ^https?://[-.:\[\]a-zA-Z0-9]+(/[-._/a-zA-Z0-9]*)?$
                                type: string
                              path:
                                description: A folder or a file in the bucket.
                                maxLength: 512
                                nullable: true
                                pattern: ^[^\x00-\x1f\x7f]*$
                                type: string
                              serviceAccountName:
                                description: In place of that Secret, a ServiceAccount to which the cloud gives credentials.
                                maxLength: 253
                                nullable: true
                                pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                type: string
                            required:
                            - bucket
                            type: object
                          s3:
                            description: In S3, or in a store that is compatible with it.
                            nullable: true
                            properties:
                              bucket:
                                description: The bucket, which must exist.
                                maxLength: 255
                                pattern: ^[-._a-zA-Z0-9]+$
                                type: string
                              checksums:
                                description: Each upload carries a SHA-256 checksum, which a bucket with Object Lock needs and some stores refuse.
                                nullable: true
                                type: boolean
                              credentialsSecret:
                                description: |-
                                  A Secret with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. It may also have AWS_SESSION_TOKEN, and in ca.crt the
                                  authority of a private store.
                                maxLength: 253
                                nullable: true
                                pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                type: string
                              encryption:
                                description: How the store encrypts what is written. Left out, the bucket decides.
                                nullable: true
                                properties:
                                  bucketKey:
                                    description: For KMS, whether to use an S3 Bucket Key, which saves calls to KMS. Left out, the bucket decides.
                                    nullable: true
                                    type: boolean
                                  kmsKeyId:
                                    description: For KMS, the key's id, alias or ARN. Left out, it is the account's key for S3.
                                    maxLength: 2048
                                    nullable: true
                                    pattern: ^[-:/_a-zA-Z0-9]+$
                                    type: string
                                  type:
                                    description: |-
                                      AES256 is with the store's own keys, and KMS with a key of AWS KMS. CustomerKey is with AWS_SSE_CUSTOMER_KEY of
                                      credentialsSecret, 32 bytes in base64, without which the files cannot be read.
                                    enum:
                                    - AES256
                                    - KMS
                                    - CustomerKey
                                    type: string
                                required:
                                - type
                                type: object
                              endpoint:
                                description: The URL of a store other than AWS, such as https://s3.example.com.
                                maxLength: 512
                                nullable: true
                                pattern: ^https?://[-.:\[\]a-zA-Z0-9]+(/[-._/a-zA-Z0-9]*)?$
                                type: string
                              path:
                                description: A folder or a file in the bucket.
                                maxLength: 512
                                nullable: true
                                pattern: ^[^\x00-\x1f\x7f]*$
                                type: string
                              region:
                                description: Left out, it is us-east-1.
                                maxLength: 64
                                nullable: true
                                pattern: ^[-a-zA-Z0-9]+$
                                type: string
                              serviceAccountName:
                                description: In place of that Secret, a ServiceAccount to which the cloud gives credentials.
                                maxLength: 253
                                nullable: true
                                pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                type: string
                              virtualHosted:
                                description: The bucket is part of the host name, and not of the path. An endpoint is still given without it.
                                nullable: true
                                type: boolean
                            required:
                            - bucket
                            type: object
                          volume:
                            description: On a volume.
                            nullable: true
                            properties:
                              claimName:
                                description: A PersistentVolumeClaim in this namespace.
                                maxLength: 253
                                pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                                type: string
                              path:
                                description: A folder or a file on the volume.
                                maxLength: 512
                                nullable: true
                                pattern: ^[^\x00-\x1f\x7f]*$
                                type: string
                            required:
                            - claimName
                            type: object
                        type: object
                        x-kubernetes-validations:
                        - message: needs exactly one of s3, gcs, azure, volume
                          rule: '(has(self.s3) ? 1 : 0) + (has(self.gcs) ? 1 : 0) + (has(self.azure) ? 1 : 0) + (has(self.volume) ? 1 : 0) == 1'
                      stage:
                        description: The step that is being taken.
                        enum:
                        - Preparing
                        - Prepared
                        - Closing
                        - Preserving
                        - Loading
                        - Syncing
                        - Sealing
                        - Opening
                        - Finishing
                        type: string
                      uid:
                        description: The UID of that.
                        type: string
                    required:
                    - digest
                    - name
                    - since
                    - stage
                    - uid
                    type: object
                  revision:
                    description: It grows with each change to this record, which is also kept in an annotation of the volumes.
                    format: int64
                    type: integer
                required:
                - revision
                type: object
              retryAfter:
                description: When a switchover or a move that failed may be tried again.
                format: date-time
                nullable: true
                type: string
              selector:
                description: Selects one pod of each shard, for autoscalers.
                nullable: true
                type: string
              shards:
                description: How many shards of a Cluster have a StatefulSet.
                format: int32
                nullable: true
                type: integer
              slotsToMove:
                description: How many slots must still move until the shards have equal numbers. It is absent when they are balanced by memory.
                format: int32
                nullable: true
                type: integer
              tls:
                description: How far it uses TLS. It is absent if it uses none.
                nullable: true
                properties:
                  memberCertificate:
                    description: The members use the operator's certificate among themselves, as that of spec.tls.secretName would not do.
                    type: boolean
                  mode:
                    description: The mode that the members have, or are being given. It follows spec.tls one step at a time.
                    enum:
                    - None
                    - Accepted
                    - Preferred
                    - Required
                    type: string
                required:
                - mode
                type: object
              version:
                description: The version of Redshank that the server last reported.
                nullable: true
                type: string
            type: object
        required:
        - spec
        title: Redshank
        type: object
        x-kubernetes-validations:
        - message: metadata.name must be at most 40 characters, as longer names are made from it
          rule: size(self.metadata.name) <= 40
        - message: 'metadata.name names a Service: it must start with a letter, and hold only a-z, 0-9 and ''-'''
          rule: self.metadata.name.matches('^[a-z]([-a-z0-9]*[a-z0-9])?$')
        - message: 'spec.restore has been carried out: it can be removed, and another restore needs a new resource'
          rule: '!(has(oldSelf.status) && has(oldSelf.status.restore) && oldSelf.status.restore.phase != ''Loading'') || !has(self.spec.restore) || (has(oldSelf.spec.restore) && self.spec.restore == oldSelf.spec.restore)'
    served: true
    storage: true
    subresources:
      scale:
        labelSelectorPath: .status.selector
        specReplicasPath: .spec.shards
        statusReplicasPath: .status.shards
      status: {}
