<!-- A rotary pendulum for a desk. The pole hangs at 0, and stands at 3.1416. -->
<mujoco model="rotary pendulum">
  <compiler angle="radian"/>
  <option timestep="0.002"><flag contact="disable"/></option>
  <worldbody>
    <geom type="cylinder" size="0.03 0.1" pos="0 0 0.1"/>
    <body name="arm" pos="0 0 0.21">
      <joint name="arm" axis="0 0 1" range="-2.5 2.5" damping="2e-4" armature="2e-5"/>
      <geom type="capsule" fromto="0 0 0 0.11 0 0" size="0.005" mass="0.06"/>
      <body name="pole" pos="0.11 0 0">
        <joint name="pole" axis="1 0 0" damping="1e-5"/>
        <geom type="capsule" fromto="0 0 0 0 0 -0.18" size="0.004" mass="0.03"/>
      </body>
    </body>
  </worldbody>
  <actuator>
    <motor name="torque" joint="arm" ctrlrange="-0.025 0.025"/>
  </actuator>
</mujoco>
