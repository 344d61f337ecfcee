<?xml version="1.0"?>
<!-- Gravity pulls with up to 1.18 N m, so a motor of 0.4 N m must swing it up. -->
<robot name="pendulum">
  <link name="stand"/>
  <link name="rod">
    <inertial>
      <origin xyz="0 0 -0.3"/><mass value="0.4"/>
      <inertia ixx="0.004" iyy="0.004" izz="0.0001" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual><origin xyz="0 0 -0.2"/><geometry><cylinder radius="0.01" length="0.4"/></geometry></visual>
  </link>
  <joint name="hinge" type="continuous">
    <parent link="stand"/><child link="rod"/><axis xyz="0 1 0"/><dynamics damping="0.005"/>
  </joint>
</robot>
